import numpy as np
import pytest

import spatialri as sr
from spatialri import terms
from spatialri.space.layout import lay_out
from tests.model.rates import slot

KISHI = sr.catalogue.get("kishi-nakazawa")


@pytest.mark.parametrize(
    ("key", "given", "name", "expected"),
    [
        ("b", 1, "b", 1),
        ("b", (1, 2), "b", [1, 2]),
        ("b", np.array([1, 2]), "b", [1, 2]),
        ("b", [np.int64(1), np.float32(0.5)], "b", [1, 0.5]),
        ("b", "1/4", "b", 0.25),
        ("B", 1, "b", 1),
        ("frequency_interference.b", 1, "b", 1),
        ("b_2", 1, "b", [0.01, 1]),
        ("r_1", 3, "r", [3, 1.5]),
        ("alpha_12", 3, "alpha", [[1, 3], [0.6, 0.9]]),
        ("alpha_2_1", 3, "alpha", [[1, 0.7], [3, 0.9]]),
        ("alpha.other", 3, "alpha", [[1, 3], [3, 0.9]]),
        ("lotka_volterra.alpha.own", 3, "alpha", [[3, 0.7], [0.6, 3]]),
        ("alpha", {"own": 2, "other": 1}, "alpha", [[2, 1], [1, 2]]),
    ],
)
def test_ways_to_give_a_value(key, given, name, expected):
    assert KISHI.with_parameters({key: given}).parameters == KISHI.parameters | {name: expected}


def test_a_row_is_the_species_that_suffers():
    b = [[0, 1, 2], [3, 0, 4], [5, 6, 0]]
    model = sr.Model([terms.Birth(), terms.DensityInterference(b=b), terms.Mobility()], species=3)
    np.testing.assert_allclose(1 / slot(model, "birth", [1, 10, 100]), [211, 404, 66])


def test_with_many_species_a_number_is_a_row():
    model = sr.Model([terms.LotkaVolterra(), terms.FrequencyInterference(b=0)], species=12)
    assert model.with_parameters(b_12=1).parameters["b"] == [0] * 11 + [1]
    assert model.with_parameters(b_1_2=1).parameters["b"][0] == [0, 1] + [0] * 10


def test_an_exact_match_of_letter_case_wins():
    model = sr.catalogue.get("local-mate-competition").with_parameters(k=2, K=3)
    assert (model.parameters["k"], model.parameters["K"]) == (2, 3)


def test_a_shared_name_needs_its_term():
    model = sr.catalogue.get("dieckmann-neutral") + terms.FrequencyInterference(b=(0.2, 0.3))
    with pytest.raises(sr.InputError, match=r"Write birth\.b or frequency_interference\.b"):
        model.with_parameters(b=2)
    changed = model.with_parameters({"birth.b": 2}).parameters
    assert (changed["birth.b"], changed["frequency_interference.b"]) == (2, [0.2, 0.3])


def test_a_second_term_of_a_kind_gets_a_number():
    model = sr.Model([terms.Birth(b=2), terms.Birth(b=3), terms.Birth(b=4, name="season")])
    assert model.parameters == {"birth.b": 2, "birth_2.b": 3, "season.b": 4}


def test_a_model_never_changes():
    b = [0.1, 0.2]
    model = sr.Model([terms.LotkaVolterra(), terms.FrequencyInterference(b=b)])
    b[0] = 9
    model.with_parameters(b=5)
    assert model.replace(movement="departure").parameters["b"] == [0.1, 0.2]


def test_a_parameter_may_vary_with_place_and_time():
    model = sr.catalogue.get("dieckmann-neutral", b=["x + t", np.array([5.0, 6.0, 7.0])])
    system = lay_out(model, sr.Landscape.line(3, 3))
    births = system.rates.at(time=2).values([1, 1], "birth")[0]
    np.testing.assert_allclose(births[:, 0], [[2.5, 3.5, 4.5], [5, 6, 7]])


def test_a_typed_in_list_gives_each_species_its_own_value():
    model = sr.Model.from_formulas(
        ["u", "v"], birth=["r*v", "r*u"], parameters={"r": [2, 3], "m": 4}
    )
    assert slot(model, "birth", [1, 10]).tolist() == [20, 3]
    assert slot(model, "mobility", [1, 10]).tolist() == [4, 4]


def test_a_typed_in_m_that_is_a_mortality_moves_nobody():
    model = sr.Model.from_formulas(["u"], death="m", parameters={"m": 4})
    with pytest.raises(sr.InputError, match="needs a mobility"):
        lay_out(model, sr.Landscape.line())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sr.Model([terms.Birth]), r"Write Birth\(\)"),
        (lambda: KISHI + "allee", "'allee' is not one"),
        (lambda: KISHI.replace(kernel="exponential"), "A kernel needs"),
        (lambda: sr.catalogue.get("schreiber", movement="departure"), "movement needs"),
        (lambda: KISHI.replace(species=0), "from 1 to 32 species"),
        (lambda: KISHI.replace(species=["a", "a"]), "same name"),
        (lambda: KISHI.with_parameters(b=True), "b must be a number"),
        (lambda: KISHI.with_parameters(b=None), "b must be a number"),
        (lambda: KISHI.with_parameters(b=10**400), "finite"),
        (lambda: KISHI.with_parameters(b_3=1), "Unknown parameter 'b_3'"),
        (lambda: KISHI.with_parameters(alpha={"own": 1}), "both `own`"),
        (lambda: terms.Birth(count=2), "birth has none"),
        (lambda: terms.Resources(count=1.5), "count must be a whole number"),
        (lambda: sr.Model.from_formulas(["x", "y"], birth=1), "'x' has its own meaning"),
        (lambda: sr.Model.from_formulas(["u"], birth=1, parameters={"u": 1}), "both a species"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(sr.InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(("north", "east"), [("y", "x"), ("lat", "lon"), ("Latitude", "Longitude")])
def test_a_north_up_data_array_is_turned_by_its_coordinates(north, east):
    import xarray as xr

    capacity = xr.DataArray([[3.0, 4.0], [1.0, 2.0]], {north: [1.5, 0.5], east: [0.5, 1.5]})
    for given in (capacity, capacity.T):
        model = sr.catalogue.get("dieckmann-neutral", K=given, m=0)
        run = sr.simulate(model, sr.Landscape.rectangle(2, 2), [1, 0], until=30, frames=2)
        np.testing.assert_allclose(run.density[-1, 0], [[1, 2], [3, 4]], rtol=1e-4)
