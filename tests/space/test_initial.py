import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.engine.simulation import lay_out_scenario, starting_state

LINE, SQUARE = sr.Landscape.line(1, 400), sr.Landscape.rectangle((2, 1), (80, 50))


def start(initial, space=LINE, model="dieckmann-neutral", seed=1):
    scenario = sr.Scenario.of(model, space, initial, seed=seed)
    return starting_state(scenario, lay_out_scenario(scenario))[0]


def test_the_default_is_the_contact_of_dieckmanns_box():
    first = (1 - np.tanh((LINE.centres(0) - 0.5) / 0.01)) / 2
    np.testing.assert_allclose(start(None)[:, 0], [first, 1 - first], atol=1e-14)


@pytest.mark.parametrize("space", [None, LINE, SQUARE])
def test_a_contact_gives_each_species_its_share_at_its_own_density(space):
    state = start(sr.initial.contact(0.6), space, "schreiber")
    np.testing.assert_allclose(state.mean(axis=(1, 2)), [0.6 * 99, 0.4 * 99], rtol=1e-4)


def test_a_random_start_follows_the_seed_and_its_grain_not_the_grid():
    grainy = sr.initial.random(grain=0.2)
    fine = start(grainy, sr.Landscape.rectangle((2, 1), (160, 100)))
    np.testing.assert_array_equal(start(grainy, SQUARE), fine[:, ::2, ::2])
    assert not np.array_equal(start(grainy, SQUARE), start(grainy, SQUARE, seed=2))
    assert start(sr.initial.random(), SQUARE).mean() == pytest.approx(0.5, abs=0.02)


def test_a_patch_has_the_area_of_its_disc():
    state = start(sr.initial.patch(radius=0.3, species=2), SQUARE)
    assert state[1].sum() * np.prod(SQUARE.spacing) == pytest.approx(np.pi * 0.09, rel=1e-3)
    np.testing.assert_allclose(state.sum(axis=0), 1)


def test_formulas_are_evaluated_at_cell_centres_and_mix_with_arrays():
    given = np.random.default_rng(1).random(SQUARE.shape)
    state = start(["x + 10*y", given], SQUARE)
    assert state[0, 0, 1] == pytest.approx(0.0375 + 0.1)
    np.testing.assert_array_equal(state[1], given)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ([-1, 1], "zero or positive"),
        (["x - 0.5", 1], "initial density must be zero or positive"),
        ([float("nan"), 1], "finite"),
        ([1, 1, 1], "wrong shape"),
        (["y", 1], "a line has no y"),
        (sr.initial.contact(1.5), "position must be between 0 and 1"),
        (sr.initial.patch(centre=9), "covers no habitat"),
        (sr.initial.random, r"random\(\)"),
    ],
)
def test_bad_starts_are_refused(initial, message):
    with pytest.raises(sr.InputError, match=message):
        start(initial)


def test_a_start_may_use_a_parameter_that_is_set_by_the_layer_of_its_name():
    model = sr.catalogue.get("dieckmann-mortality", b="b / 2")
    state = start("b", LINE.replace(layers={"b": "x"}), model)
    np.testing.assert_allclose(state[:, 0], [LINE.centres(0) / 2] * 2)


def test_labelled_maps_are_placed_by_their_labels_and_coordinates():
    given = np.random.default_rng(1).random((2, *SQUARE.shape))
    names = ["species 1", "species 2"]
    labelled = xr.DataArray(
        given, {"species": names, "y": SQUARE.centres(1), "x": SQUARE.centres(0)}
    )
    fields = sr.pypde.initial_fields(sr.catalogue.get("dieckmann-neutral"), SQUARE, given)
    jumbled = [labelled[::-1, ::-1].transpose(), type(fields)([fields[1], fields[0]])]
    for initial in jumbled:
        np.testing.assert_array_equal(start(initial, SQUARE), given)
        with pytest.raises(sr.InputError, match="cell centres"):
            start(initial, SQUARE.replace(size=(7, 1)))
