"""Reading and setting the hybrids and traits of a Simulation."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.codegen import jit
from spatialri.terms import Juveniles
from tests.model.genetic import rescue, sisters

pytestmark = pytest.mark.slow
LINE = sr.Landscape.line(4, 4)
MIXED = sr.initial.uniform([np.array([1, 2, 0, 0]), 1], hybrids="2*(x < 3)")
APART = ["x < 3", "2*(x > 1)"]


def assert_itself_changes_nothing(live, *names):
    before = live.batch.state.copy()
    for name in names:
        setattr(live, name, getattr(live, name))
        np.testing.assert_array_equal(live.batch.state, before)


def test_a_density_is_an_ancestry():
    live = sr.Simulation(sisters(), LINE, MIXED, replicates=2)
    assert live.genotype_density.dims == ("replicate", "genotype", "x")
    np.testing.assert_array_equal(live.density[0], [[2, 3, 1, 0], [2, 2, 2, 1]])
    live.density = [[4, 3, 0, 5], [4, 1, 2, 1]]
    np.testing.assert_array_equal(
        live.genotype_density[1], [[2, 2.5, 0, 5], [4, 1, 0, 0], [2, 0.5, 2, 1]]
    )
    live.genotype_density = np.ones((3, 4)) * [[0], [2], [1e-30]]
    live.density = 2 * live.density
    np.testing.assert_array_equal(live.genotype_density[0, :, 0], [0, 4, 2e-30])
    assert live.traits == {} and not hasattr(live, "genotype_stage_density")


def test_hybrids_keep_their_stages():
    stages, hybrids = {"juvenile": 1, "adult": [3, "x > 2"]}, {"juvenile": 2, "adult": "6*(x < 1)"}
    live = sr.Simulation(
        sisters() + Juveniles(), LINE, sr.initial.uniform(stages=stages, hybrids=hybrids)
    )
    live.genotype_density = live.genotype_density * np.array([[1], [0.5], [2]])
    np.testing.assert_allclose(live.genotype_stage_density[..., 0], [[1, 3], [1, 3], [2, 0]])
    random = np.random.default_rng(1)
    for name in ("genotype_stage_density", "stage_density", "density", "genotype_density"):
        new = random.uniform(size=getattr(live, name).shape)
        setattr(live, name, new)
        np.testing.assert_allclose(getattr(live, name), new, rtol=1e-14)
        assert live.genotype_stage_density.min() >= 0
    assert_itself_changes_nothing(live, "density", "stage_density", "genotype_density")


def test_densities_and_traits_are_set_apart():
    live = sr.Simulation(rescue(), LINE, sr.initial.uniform(APART, traits={"z": ["-x", 0.7]}))
    assert not hasattr(live, "genotype_density")
    nan = np.nan
    np.testing.assert_allclose(live.traits["z"], [[-0.5, -1.5, -2.5, nan], [nan, 0.7, 0.7, 0.7]])
    assert_itself_changes_nothing(live, "density", "traits")
    live.density = [[0, 3, 3, 3], [1, 1, 1, 1]]
    np.testing.assert_allclose(live.traits["z"], [[nan, -1.5, -2.5, 0.1], [-0.1, 0.7, 0.7, 0.7]])
    live.traits = {"z": [[99, 1, 2, 3], [0, -1, -2, -3]]}
    np.testing.assert_allclose(live.traits["z"], [[nan, 1, 2, 3], [0, -1, -2, -3]], atol=1e-15)
    with pytest.raises(sr.InputError, match="where 'species 1' lives"):
        live.traits = {"z": np.full((2, 4), nan)}
    with pytest.raises(sr.InputError, match="Unknown trait 'y'"):
        live.traits = {"y": live.traits["z"]}


def test_a_trait_cannot_be_set_out_of_a_parameters_range():
    live = sr.Simulation(rescue(d="0.1 + 0.05 * z"), None, [1, 1])
    with pytest.raises(sr.InputError, match="out of its range"):
        live.traits = {"z": [-3, 0]}
    np.testing.assert_allclose(live.traits["z"], [0.1, -0.1])


@pytest.mark.parametrize("well_mixed", [False, True])
def test_another_start_is_that_of_newcomers_alone(well_mixed):
    """Nothing evolves, and at t = 2 the residents make way for newcomers."""
    events = [{"time": 2, "remove": 1}, {"time": 2, "species": 1, "add": 1, "traits": {"z": 0.4}}]
    events.append({"time": 2, "species": 2, "add": 1})
    start = sr.initial.uniform([1, 1], traits={"z": [0.3, -0.2]})
    live = sr.Simulation(rescue(), LINE, start, events=events, well_mixed=well_mixed)
    before = len(jit.compilations)
    live.set_parameters(variance=0, start=[-1, 2])
    live.advance(1)
    np.testing.assert_allclose(live.traits["z"].T - [0.3, -0.2], 0, atol=1e-9)
    live.advance(2)
    np.testing.assert_allclose(live.traits["z"].T - [0.4, 2], 0, atol=1e-14)
    assert len(jit.compilations) == before


def test_hybrids_are_released_and_removed_by_name():
    events = [{"time": 0, "species": "hybrid", "remove": 0.5}]
    events.append({"time": 0, "species": "hybrid", "add": 3, "where": "x > 3"})
    live = sr.Simulation(sisters(), LINE, MIXED, events=events)
    np.testing.assert_array_equal(live.genotype_density, [[1, 2, 0, 0], [1, 1, 1, 3], [1] * 4])
