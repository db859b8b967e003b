"""Pictures of one stage, and of all stages over time."""

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.io.results.stage_selection import stage_means
from spatialri.plotting.runs.frames import Frames
from tests.plotting.made_up import (
    BLUE,
    CHARCOAL,
    ORANGE,
    WHITE,
    colour_at,
    decode,
    front,
    legend_words,
    make_run,
    near,
    new_axes,
    with_stages,
)

CHOICES = [("larva", [0]), ("adult", [1, 2]), (["sterile", "Larva"], [0, 3])]


def random_stages(*shape):
    return np.random.default_rng(0).random(shape)


@pytest.mark.parametrize("cells", [(), (5,), (4, 6)])
@pytest.mark.parametrize(("stage", "places"), CHOICES)
def test_a_stage_is_measured_as_a_species_with_its_densities(cells, stage, places):
    density = random_stages(3, 4, 2, 4, *cells)
    if cells:
        density[..., 0] = np.nan
    run = with_stages(density, replicates=True)
    plain = make_run(density[:, :, :, places].sum(axis=3), replicates=True)
    frames = Frames(run, 1, stage)
    np.testing.assert_allclose(frames.read(2), plain.density[1, 2])
    for name in ("total", "mean_density", "peak_density", "frequency", "overlap"):
        np.testing.assert_allclose(frames.whole[name], plain[name])
        np.testing.assert_allclose(frames.run[name], plain[name][1])


@pytest.mark.slow
def test_all_stages_together_have_the_measures_of_the_species_on_the_globe():
    model = sr.catalogue.get("schreiber", sigma=0) + sr.terms.SeedBank()
    globe = sr.Landscape((40, 60), (8, 12), origin=(0, 10), geographic=True, habitat="x + y > 25")
    run = sr.simulate(model, globe, ["1 + y", "1 + x"], until=2)
    view = Frames(run, stage=["seed", "adult"]).run
    for name in ("total", "mean_density", "peak_density", "frequency", "segregation", "overlap"):
        np.testing.assert_allclose(view[name], run[name])
    xr.testing.assert_allclose(stage_means(run).sum("stage"), run.mean_density)


def test_mean_densities_of_stages_need_no_species_to_be_there():
    density = np.zeros((2, 1, 4, 5))
    density[:, :, 3], density[..., 0] = 3.0, np.nan
    np.testing.assert_allclose(stage_means(with_stages(density))[0, 0], [0, 0, 0, 3])


def apart():
    """Larvae of the first species on the left, sterile males of the second on the right."""
    density = np.zeros((3, 2, 4, 4, 6))
    density[:, 0, 0, :, :3], density[:, 1, 3, :, 3:] = 100.0, 0.5
    density[..., 0, :] = np.nan
    return with_stages(density, verdict="At the end species 2 is lost.")


def test_a_map_of_a_stage_has_its_own_scale_and_name():
    ax = sr.plot.density_map(apart(), new_axes(), stage="sterile")
    for place, colour in {(1, 2): WHITE, (5, 2): BLUE, (5, 0.5): CHARCOAL}.items():
        assert near(colour_at(ax, *place), colour)
    assert "total density (sterile)" in legend_words(ax.get_legend())


@pytest.mark.slow
def test_a_movie_shows_the_stage(tmp_path):
    frame = decode(sr.animate(apart(), tmp_path / "m.mp4", stage="sterile"))[0][-1]
    assert near(frame, BLUE).mean() > 0.1 > 0.01 > near(frame, ORANGE).mean()


@pytest.mark.slow
def test_an_overview_has_every_stage_or_else_says_whose_the_outcome_is(tmp_path):
    whole = sr.plot.overview(apart(), tmp_path / "a.png")
    titles = [ax.get_title() for ax in whole.axes[-4:]]
    assert titles == ["larva", "female", "male", "sterile (not counted)"]
    np.testing.assert_allclose(whole.axes[-1].lines[1].get_ydata(), 0.25)
    part = sr.plot.overview(apart(), tmp_path / "b.png", stage=["male", "female"])
    title, note = (" ".join(text.get_text().split()) for text in part.texts)
    assert title == "A made-up run (adult)"
    assert note.endswith("that of whole species. At the end species 2 is lost.")


def test_stages_draws_every_total():
    run = with_stages(random_stages(3, 2, 4, 5))
    drawn = [line.get_ydata() for line in sr.plot.stages(run, new_axes()).lines]
    np.testing.assert_allclose(drawn, run.stage_total.T.to_numpy().reshape(8, 3))


@pytest.mark.parametrize("draw", [sr.plot.overview, sr.plot.profiles, sr.animate])
def test_a_stage_that_is_not_there_is_refused(draw):
    run = with_stages(random_stages(3, 2, 4, 5))
    with pytest.raises(sr.InputError, match="Did you mean 'larva'"):
        draw(run, stage="larvae")
    with pytest.raises(sr.InputError, match="this result has no stages"):
        draw(front(), stage="larva")
    with pytest.raises(sr.InputError, match="Unknown stage 'adult'"):  # Half of it is cut away.
        draw(run.sel(stage=["larva", "female"]), stage="adult")
