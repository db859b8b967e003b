"""Pictures of hybrids and of traits."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.plotting.runs.frames import Frames
from spatialri.plotting.runs.layers import TraitFrames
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
    quadrants,
    with_hybrids,
    with_trait,
)

RED, OLIVE = (139, 0, 0), (115, 136, 89)
LOWEST, HIGHEST = (71, 42, 122), (226, 228, 24)  # viridis at 0.12 and 0.96
GENOTYPES = ["pure species 1", "hybrid", "pure species 2"]


def bands(*rows):
    """Pure, hybrid and pure, and then the two pure together: the ancestry of the hybrids."""
    cells = np.array([[1, 0, 0, 0.5], [0, 1, 0, 0], [0, 0, 1, 0.5]])
    return with_hybrids(np.stack([np.stack([cells] * rows[0], 1) if rows else cells] * 2))


@pytest.mark.parametrize(("draw", "rows"), [(sr.plot.density_map, [2]), (sr.plot.space_time, [])])
def test_hybrids_and_a_mix_of_the_same_ancestry_look_different(draw, rows):
    ax = draw(bands(*rows), new_axes())
    for x, colour in enumerate([ORANGE, RED, BLUE, OLIVE]):
        assert near(colour_at(ax, x + 0.5, 0.5), colour)
    assert legend_words(ax.get_legend())[1:5] == [*GENOTYPES, "even mix, no hybrids"]


def test_lines_are_of_genotypes_unless_they_are_dropped():
    run = bands()
    ax = sr.plot.profiles(run, new_axes(), times=1)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], run.genotype_density[1])
    for measure, everyone in {"total": 4, "mean_density": 1, "frequency": 1}.items():
        ax = sr.plot.time_series(run, new_axes(), measure=measure)
        drawn = [line.get_ydata()[0] for line in ax.lines]
        assert drawn == pytest.approx(everyone * np.array([1.5, 1, 1.5]) / 4)
        assert legend_words(ax.get_legend()) == GENOTYPES
    ax = sr.plot.time_series(run.drop_dims("genotype"), new_axes())
    assert [line.get_ydata()[0] for line in ax.lines] == [0.5, 0.5]


def test_an_excess_of_hybrids_is_within_the_axes():
    ax = sr.plot.time_series(
        with_hybrids(np.array([[0.0, 1, 0]])), new_axes(), measure="hybrid_deficit"
    )
    assert ax.get_ylim()[0] < ax.lines[0].get_ydata()[0] == -1


@pytest.mark.parametrize("cells", [(), (3, 5)])
def test_a_stage_of_genotypes_is_measured_as_genotypes_with_its_densities(cells):
    genotypes = np.random.default_rng(0).random((3, 3, 4, *cells))
    if cells:
        genotypes[..., 0] = np.nan
    run, plain = with_hybrids(genotypes, True), with_hybrids(genotypes[:, :, 1:3].sum(axis=2))
    frames = Frames(run, stage="adult")
    np.testing.assert_allclose(frames.read(2), plain.genotype_density[2])
    for name in ("genotype_total", "hybrid_share", "hybrid_deficit"):
        np.testing.assert_allclose(frames.run[name], plain[name])
    drawn = [line.get_ydata() for line in sr.plot.stages(run, new_axes()).lines]
    totals = np.nansum(genotypes.reshape(3, 3, 4, -1), axis=-1)
    np.testing.assert_allclose(drawn, totals.T.reshape(12, 3))


def tailed(origin):
    """The mean runs wild in a tail where hardly anybody lives."""
    return with_trait(make_run([[[1, 0.5, 0.02, 1e-16]]] * 2), origin + np.array([-1, 0, 1, 1e6]))


@pytest.mark.parametrize("origin", [0, -7, 150])
def test_a_tail_is_not_drawn_and_sets_no_scale(origin):
    ax = sr.plot.profiles(tailed(origin), new_axes(), trait="z")
    np.testing.assert_array_equal(ax.lines[0].get_ydata() - origin, [-1, 0, 1, np.nan])
    assert ax.get_ylim() == pytest.approx((origin - 1, origin + 1), abs=0.1)
    ax = sr.plot.space_time(tailed(origin), new_axes(), trait="z")
    for x, colour in {0.5: LOWEST, 2.5: HIGHEST, 3.5: WHITE}.items():
        assert near(colour_at(ax, x, 0.5), colour)


def test_a_rare_invader_is_drawn_and_what_is_left_of_a_common_species_is_not():
    run = with_trait(make_run(np.reshape([1e-5, 1, 1e-5], (3, 1, 1))), 2.0)
    frames = TraitFrames(run, 0, "z")
    np.testing.assert_array_equal([frames.read(i).item() for i in range(3)], [2, 2, np.nan])


def test_a_block_has_the_mean_of_its_individuals():
    run = with_trait(make_run([[[3, 1, np.nan, 1, 0, 0]]]), np.array([0, 4, 0, 7, 0, 0]))
    means, cover = TraitFrames(run, 0, "z").blocks(0, [3])
    np.testing.assert_allclose([means[0], cover], [[1, 7, np.nan], [1, 0.5, 1]])


def test_each_species_has_a_map_of_its_trait_on_one_scale():
    run = with_trait(quadrants(), np.reshape([-2, 5], (2, 1, 1)))
    panels = sr.plot.density_map(run, new_axes(), trait="z").child_axes
    assert [ax.get_title() for ax in panels] == ["species 1, t = 0", "species 2, t = 0"]
    for ax, colours in zip(panels, [(LOWEST, WHITE), (WHITE, HIGHEST)], strict=True):
        for place, colour in zip([(1, 3), (5, 3), (5, 1)], [*colours, CHARCOAL], strict=True):
            assert near(colour_at(ax, *place), colour)


@pytest.mark.slow
def test_a_movie_has_the_traits_below_the_densities_or_alone(tmp_path):
    run = with_trait(quadrants(), np.reshape([-2, 5], (2, 1, 1)))
    both = decode(sr.animate(run, tmp_path / "both.mp4"))[0][-1]
    alone = decode(sr.animate(run, tmp_path / "alone.mp4", trait="z"))[0][-1]
    rows = [np.median(np.nonzero(near(both, colour))[0]) for colour in (ORANGE, HIGHEST)]
    assert rows[0] < len(both) / 2 < rows[1]
    assert near(alone, LOWEST).mean() > 0.03 > 0.001 > near(alone, ORANGE).mean()


@pytest.mark.slow
def test_the_page_of_a_well_mixed_run_has_every_trait(tmp_path):
    run = make_run(np.ones((3, 2, 3)), replicates=True)
    run = with_trait(with_trait(run, [1, 2, 3]), -5, "size")
    page = sr.plot.overview(run, tmp_path / "page.png", trait=["z", "size"])
    drawn = {ax.get_ylabel(): [line.get_ydata()[0] for line in ax.lines] for ax in page.axes}
    assert drawn == {"mean density": [1] * 3, "mean z": [1, 2, 3], "mean size": [-5] * 3}


@pytest.mark.parametrize("draw", [sr.plot.overview, sr.plot.profiles, sr.animate])
def test_a_trait_that_is_not_there_is_refused(draw):
    with pytest.raises(sr.InputError, match="Did you mean 'size'"):
        draw(with_trait(front(), 1.0, "size"), trait="sizes")
    with pytest.raises(sr.InputError, match="this result has no traits"):
        draw(front(), trait="z")
