"""A stray cell or a slip in units must not give a verdict quietly."""

import numpy as np
import pytest
from scipy.special import ndtr

import spatialri as sr

pytestmark = pytest.mark.usefixtures("folder_with_a_map")

STRAY = np.ones((6, 22))
STRAY[:, :2], STRAY[3, 0] = np.nan, 1
UNEQUAL = sr.catalogue.get("schreiber", "fig1c", sigma=1.5)


@pytest.mark.slow
def test_a_species_left_on_one_stray_cell_is_said_to_be():
    answer = sr.compare(UNEQUAL, sr.Landscape.from_raster(STRAY), until=100, frames=2)
    words = f"'species 1' is left only in cut-off pieces that make up {100 / 121:.2g}%"
    assert words in answer.verdict and words in answer.spatial.verdict
    assert "22 x 6 cells of 1 map units" in str(answer) and "or 1.5 cells" in str(answer)
    scenario = sr.Scenario.load(answer.spatial)
    with pytest.warns(sr.SpatialriWarning, match="cut-off"):
        assert words in sr.sweep(scenario, {"b_1": [0.75]}, workers=1).note.item()
    tidy = sr.simulate(sr.Scenario.load(scenario, {"space.smallest_piece": 2}))
    assert (tidy.outcome, tidy.winner) == ("exclusion", "species 2")
    assert sr.Scenario.load(tidy).space.mask.sum() == 120
    with pytest.raises(sr.InputError, match="the largest piece has 120 cells"):
        sr.Landscape.from_raster(STRAY, smallest_piece=121)


def test_a_kernel_far_wider_than_the_habitat_is_warned_of():
    island = sr.Landscape.line(400, 400, habitat="abs(x - 200) < 2")
    offsets = np.subtract.outer(np.arange(4), np.arange(4))
    staying = 1 - (ndtr((offsets + 0.5) / 10) - ndtr((offsets - 0.5) / 10)).sum(axis=1).mean()
    with pytest.warns(sr.SpatialriWarning, match=f"{staying:.0%} of offspring would land outside"):
        sr.simulate(UNEQUAL.with_parameters(sigma=10), island, until=1, frames=2)


def test_a_move_across_the_whole_map_is_warned_of_in_the_verdict():
    bare = sr.Landscape.from_raster(np.ones((6, 20)))
    with pytest.warns(sr.SpatialriWarning, match="crosses the whole map.*space.size"):
        answer = sr.compare(UNEQUAL.with_parameters(sigma=120), bare, until=20, frames=2)
    assert "Read the warnings" in answer.verdict


def test_the_step_that_an_event_leaves_is_no_narrow_front():
    cull = sr.Event(time=10, remove=1, species=1, where="x < 0.25")
    run = sr.simulate("dieckmann-allee", sr.Landscape.line(1, 100), events=cull, until=10, frames=2)
    assert run.density[-1, 0, 24] == 0 < run.density[-1, 0, 25]
