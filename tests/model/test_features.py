"""A mechanism that an engine or analysis does not know is refused, never ignored."""

import inspect

import pytest

import spatialri as sr
from spatialri.model import features
from spatialri.model.features import BASIC, Feature, Support
from spatialri.space.layout import lay_out
from tools import public_surface, support_page

LINE = sr.Landscape.line(10, 20)


class Telepathy(sr.Term):
    _features = (Feature("telepathy"),)

    def birth_factor(self, focal):
        return 1


def functions_of_a_model():
    for prefix, namespace in public_surface.namespaces().items():
        for item in public_surface.items(namespace):
            if item.arguments.startswith(("(model", "(scenario")):
                yield f"{prefix}.{item.name}", item.thing


FUNCTIONS = dict(functions_of_a_model())
del FUNCTIONS["sr.Scenario"]  # It only holds a model.


@pytest.mark.parametrize("name", FUNCTIONS)
def test_everything_refuses_an_unknown_feature(name, tmp_path):
    model = sr.catalogue.get("kishi-nakazawa") + Telepathy()
    function = FUNCTIONS[name]
    accepted = inspect.signature(function).parameters
    offered = {"vary": {"b": (0.1, 0.3)}, "precision": 0.1, "out": tmp_path / "out"}
    if "regions" in name:
        offered["vary"] = {"b": [0.1, 0.2], "d": [0.1, 0.2]}
    given = {key: value for key, value in offered.items() if key in accepted}
    subjects = (model, LINE) if ".pypde." in name else (sr.Scenario.of(model, LINE, until=1),)
    with pytest.raises(sr.InputError, match="does not support telepathy"):
        function(*subjects, **given)


def test_both_engines_and_the_well_mixed_run_refuse_it():
    model = sr.catalogue.get("kishi-nakazawa") + Telepathy()
    for options in ({"engine": "py-pde"}, {"well_mixed": True}):
        with pytest.raises(sr.InputError, match="does not support telepathy"):
            sr.simulate(model, LINE, until=1, **options)


@pytest.mark.parametrize(
    ("formulas", "space", "expected"),
    [
        ({}, {}, set()),
        ({"birth": "1 + sin(t)"}, {}, {features.TIME_DEPENDENCE}),
        ({"mobility": "1 + t"}, {}, {features.TIME_DEPENDENT_MOVEMENT}),
        ({"birth": "1 + x"}, {}, {features.PLACE_DEPENDENCE}),
        ({"birth": "1 + (x > 99)"}, {}, set()),
        ({"birth": [1, "u / v"]}, {}, {features.BIRTHS_WHERE_ABSENT}),
        ({"mobility": "u"}, {}, {features.DENSITY_DEPENDENT_MOVEMENT}),
        ({"movement": "departure"}, {}, {features.DEPARTURE}),
        ({}, {"boundary": "absorbing"}, {features.ABSORBING_EDGES}),
        ({}, {"habitat": "x < 5"}, {features.BARRIERS}),
        ({}, {"habitat": "x < 5", "outside": "lethal"}, {features.LETHAL_GROUND}),
    ],
)
def test_a_system_states_what_it_uses_and_no_more(formulas, space, expected):
    model = sr.Model.from_formulas(["u", "v"], **{"birth": 1, "death": 1, "mobility": 1} | formulas)
    system = lay_out(model, sr.Landscape.line(10, 20, **space))
    assert system.features == {features.CONTINUOUS_TIME, *expected}


def test_what_is_left_out_is_said_once_and_a_refusal_gives_its_reason():
    refuses = {features.GENERATIONS: "Use continuous time."}
    support = Support("mine", BASIC, refuses, leaves_out=features.NOISE)
    noise = sr.Noise(sd=0.1, individuals=10)
    assert support.require(sr.catalogue.get("kishi-nakazawa"), noise) == ("Noise is left out.",)
    with pytest.raises(sr.InputError, match=r"^mine does not support generations\. Use contin"):
        support.require(sr.catalogue.get("schreiber"))


def test_the_manual_has_the_current_table():
    current = support_page.PAGE.read_text("utf-8") == support_page.page()
    assert current, "Please run `python -m tools.public_surface` and commit what it writes."
