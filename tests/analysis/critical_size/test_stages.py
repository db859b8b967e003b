"""Both thresholds with stages, against closed forms, plain models and ordinary runs."""

import json
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, special

import spatialri as sr
from spatialri.analysis.critical_size.nucleus import Releases, _plain_verdict
from spatialri.analysis.critical_size.patch import _size_from_rare
from spatialri.analysis.critical_size.radial import Radial, Rings
from spatialri.analysis.critical_size.site import Site
from spatialri.space.layout import lay_out
from spatialri.terms import Juveniles, SeedBank, Sexes, SterileMales
from spatialri.thresholds import smallest_habitat, smallest_introduction
from tests.analysis.critical_size.models import cubic, sisters
from tests.cli.conftest import command  # noqa: F401
from tests.model.staged import larvae

pytestmark = pytest.mark.slow

ALONE = {"larva": 9.4, "adult": 23.5}


def plants(**changes):
    return sr.catalogue.get("schreiber", **{"b": [0.25, 0.75], "sigma": 1} | changes)


def assert_within_error(found, exact):
    assert abs(found.size - exact) <= found.error < 1e-3 * exact


def assert_divides_fates(model, found, space, resident, until):
    """Runs from releases 3% to either side. A corner or an end of the space is their middle."""
    squared = "x^2 + y^2" if found.shape == "disc" else "4 * x^2"

    def growth_from(size):
        inside = f"({squared} < {size**2})"
        kept = f"(1 - {inside})" if found.mode == "replace" else "1"
        stages = {
            name: [f"{density} * {inside}", f"{resident[name]} * {kept}"]
            for name, density in found.stage_density.items()
        }
        start = sr.initial.uniform(stages=stages)
        total = sr.simulate(model, space, start, until=until, frames=2)["total"]
        return float(total[-1, 0] / total[0, 0])

    assert growth_from(1.03 * found.size) > 2
    assert growth_from(0.97 * found.size) < 1e-3


def test_by_default_a_disc_is_shared_among_the_stages_as_at_equilibrium():
    found = smallest_introduction(larvae(), shape="disc")
    assert found.stage_density == pytest.approx(ALONE)
    assert found.number == pytest.approx(32.9 * np.pi * found.size**2)
    assert "(larva 9.4, adult 23.5)" in str(found)
    space = sr.Landscape.rectangle((2.5 * found.size,) * 2, (60, 60))
    assert_divides_fates(larvae(), found, space, ALONE, 1600)


def test_a_strip_of_adults_on_top_of_the_resident():
    found = smallest_introduction(larvae(), mode="add", density=100, stage="adult")
    assert found.stage_density == {"larva": 0, "adult": 100}
    assert_divides_fates(larvae(), found, sr.Landscape.line(5 * found.size, 500), ALONE, 400)


@pytest.mark.parametrize(("shape", "cells"), [("strip", [4000]), ("disc", [140, 140])])
def test_seeds_sown_among_plants_with_a_seed_bank(shape, cells):
    model = plants() + SeedBank(germination=0.4, seed_survival=0.7)
    found = smallest_introduction(model, shape=shape, density=400, stage="seed")
    space = sr.Landscape(size=[7] * len(cells), cells=cells)
    resident = {"adult": 67.9655, "seed": 169.9138 - 67.9655}
    assert_divides_fates(model, found, space, resident, 100)


def test_one_cohort_of_a_strict_cycle_of_three_generations():
    births = [f"8 * {n}.adult / ({n}.adult + {b}) / (1 + u.adult + v.adult)"
              for n, b in (("u", "0.2*v.adult"), ("v", "0.9*u.adult"))]  # fmt: skip
    stages = {
        "egg": {"becomes": {"larva": 1}},
        "larva": {"becomes": {"adult": 0.5}},
        "adult": {"offspring": {"egg": births}},
    }
    model = sr.Model.from_formulas(
        ["u", "v"], stages=stages, time="generations", parameters={"sigma": 1}
    )
    found = smallest_introduction(model, stage="adult", mode="add")
    resident = {"egg": 6, "larva": 6, "adult": 3}
    assert_divides_fates(model, found, sr.Landscape.line(16, 1600), resident, 450)


@cache
def plain_plants():
    return smallest_introduction(plants())


@pytest.mark.parametrize(
    "terms", [[SeedBank(germination=1)], [Sexes(female_share=0.3), SterileMales()]]
)
def test_terms_in_their_limit_give_the_plain_introduction(terms):
    found, plain = smallest_introduction(plants() + terms), plain_plants()
    assert abs(found.size - plain.size) <= found.error + plain.error
    assert found.density == pytest.approx(99)
    assert "sterile" not in found.stage_density
    assert "stage_density" not in plain.summary()


def test_sexes_at_equal_rates_give_the_plain_fold():
    found, plain = smallest_habitat(cubic() + Sexes(female_share=0.3)), smallest_habitat(cubic())
    assert (found.size, found.ending) == (pytest.approx(plain.size, rel=1e-5), "fold")
    np.testing.assert_allclose(found.densities[-1], plain.densities[-1], rtol=1e-4)
    females = found.stage_densities.sel(stage="female")
    np.testing.assert_allclose(females, 0.3 * found.densities, rtol=1e-4)


@pytest.mark.parametrize(("shape", "root"), [("strip", np.pi), ("disc", special.jn_zeros(0, 1)[0])])
def test_the_habitat_of_larvae_that_stay_and_adults_that_move(shape, root):
    # A larva matures with the chance 0.5 / 0.6, and adults must make good what they lose.
    found = smallest_habitat(larvae(), shape=shape)
    assert_within_error(found, root / np.sqrt(4 * 0.5 / 0.6 - 0.2))
    assert (found.ending, found.from_rare) == ("fades", found.smallest)


@pytest.mark.parametrize("germination", [0.4, 1])
def test_a_seed_bank_counts_by_the_seeds_that_ever_germinate(germination):
    model = plants(lam=3) + SeedBank(germination=germination, seed_survival=0.7)
    lam = 3 * germination / (1 - 0.7 * (1 - germination))
    exact = np.sqrt(2 / (lam - 1)) * np.arctan(1 / np.sqrt(lam - 1))
    assert_within_error(smallest_habitat(model.replace(kernel="exponential")), exact)


def mating(female, male):
    """Births are the harmonic mean of the sexes."""
    births = "3 * u.m / (u.f + u.m)"
    stages = {
        "f": {"offspring": {"f": births, "m": births}, "death": "1 + u", "mobility": female},
        "m": {"death": "1 + u", "mobility": male},
    }
    return sr.Model.from_formulas(["u"], stages=stages)


def test_males_that_roam_further_are_scarcer_in_a_small_habitat():
    # Both sexes are sine waves, in the ratio of their life spans.
    def surplus(k):
        return 3 / ((1 + k**2) + (1 + 4 * k**2)) - 1

    assert_within_error(smallest_habitat(mating(1, 4)), np.pi / optimize.brentq(surplus, 0, 5))


def perennial(adult_death, regrowth=0):
    stages = {
        "larva": {"death": 1, "becomes": {"adult": 1}, "mobility": 1},
        "adult": {"offspring": {"larva": 2, "adult": regrowth}, "death": adult_death},
    }
    return sr.Model.from_formulas(["u"], stages=stages)


@pytest.mark.parametrize(
    "model",
    [
        perennial("0.5 + u.adult", regrowth=1),
        perennial("u.adult"),
        plants(lam=3, survival=1) + SeedBank(),
    ],
    ids=["breeds in place", "dies of crowding alone", "never dies"],
)
def test_a_stage_that_stays_put_can_hold_any_habitat(model):
    found = smallest_habitat(model)
    assert (found.kind, found.size) == ("any", None)
    assert "Those that stay put (adult) keep up their numbers" in str(found)


def test_a_stage_that_stays_put_and_declines_cannot():
    assert_within_error(smallest_habitat(perennial("0.5 + u.adult")), np.pi / np.sqrt(2))


def test_a_lasting_stage_that_never_breeds_is_no_refuge():
    stages = {
        "adult": {"offspring": {"adult": 3}, "death": "u", "becomes": {"old": 1}, "mobility": 1},
        "old": {"death": "u.old"},
    }
    site = Site(sr.Scenario.of(sr.Model.from_formulas(["u"], stages=stages)), 1, None, "strip")
    size, error = _size_from_rare(site, np.array([1.0, 4.0])).estimate
    assert abs(size - np.pi / np.sqrt(2)) <= error < 1e-3


def test_juveniles_that_all_mature_need_no_more_room_among_resources():
    model = sr.catalogue.get("consumer-resource-interference")
    plain, staged = (
        _size_from_rare(Site(sr.Scenario.of(each), 1, None, "strip"), np.array([2.0, 8.0]))
        for each in (model, model + Juveniles(juvenile_death=0))
    )
    assert staged.estimate.value == pytest.approx(plain.estimate.value, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "against", "stage", "verdict"),
    [
        (larvae(), None, "larva", "rare"),
        (sisters(b=(0.3, 1)) + Sexes(), None, "adult", "rare"),
        (sisters(b=(0.3, 1)) + Sexes(), None, "male", "barren"),
        (sisters(b=(0.3, 1)) + Sexes(), 2, "female", "barren"),
        (mating(0, 1), None, None, "stranded"),
        (sr.catalogue.get("dieckmann-allee") + Sexes(), None, None, "dilution"),
        (sr.catalogue.get("dieckmann-mobility") + Sexes(), 2, None, "neutral"),
    ],
)
def test_releases_that_need_no_search(model, against, stage, verdict):
    site = Site(sr.Scenario.of(model), 1, against, None, stage)
    assert _plain_verdict(site, Releases(site, 1.0, True)) == verdict


def test_the_jacobian_in_generations_is_the_slope_of_the_change():
    system = lay_out(plants(lam=3) + Juveniles() + SeedBank(), sr.Landscape.line(cells=1))
    radial = Radial(system, Rings(np.linspace(0, 3, 5), disc=True, lethal=True))
    state, live = np.random.default_rng(1).uniform(0.2, 1, (6, 4)), list(range(6))
    slopes = [
        (radial.change(state + step, live) - radial.change(state - step, live)).ravel() / 2e-6
        for step in 1e-6 * np.eye(24).reshape(24, 6, 4)
    ]
    assert radial.jacobian(state, live) == pytest.approx(np.transpose(slopes), abs=1e-6)
    assert radial.next_generation(state) == pytest.approx(state + radial.change(state, live))


def test_the_figure_says_what_was_released():
    ax = sr.plot.threshold(smallest_introduction(larvae(), against=None, stage="larva"))
    assert "of u (larva): any size" in ax.get_title(loc="left") + ax.get_title()
    plt.close(ax.figure)


SEXED = """
[model]
name = "schreiber"
terms = [{ kind = "sexes" }, { kind = "sterile_males" }]
"""


@pytest.fixture
def run(command, tmp_path):  # noqa: F811
    (tmp_path / "sexed.toml").write_text(SEXED)
    return lambda line: command("threshold", *line.split())


def test_the_command_releases_a_stage(run):
    found = json.loads(run("sexed.toml --of introduction --stage male --json").out)
    assert (found["kind"], found["stage_density"]) == ("none", {"female": 0, "male": 99})


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sexed.toml --of introduction --stage femal", "female"),
        ("sexed.toml --of introduction --stage sterile", "does not breed"),
        ("sexed.toml --stage female", "--of introduction"),
        ("schreiber --of introduction --stage adult", "has no stages"),
    ],
)
def test_bad_input(run, line, words):
    finished = run(line)
    assert (finished.status, finished.out) == (2, "")
    assert words in finished.err
