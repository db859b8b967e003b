import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from spatialri.errors import InputError
from spatialri.plot import density_map, profiles, space_time, time_series
from spatialri.plotting.runs import figures
from spatialri.plotting.runs.frames import Frames, telling_moments
from tests.plotting.made_up import (
    AWKWARD,
    BLUE,
    CHARCOAL,
    ORANGE,
    WHITE,
    colour_at,
    front,
    legend_words,
    make_run,
    near,
    new_axes,
    quadrants,
)


def test_profiles_show_each_species_at_the_nearest_frames():
    run, ax = front(), new_axes()
    assert profiles(run, ax, times=[20, 2.2, 2]) is ax
    expected = run.density.sel(time=[2, 20]).values.reshape(4, -1)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), run.x)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--", "-", "--"]
    assert sum(ax.lines[0].get_color()) > sum(ax.lines[2].get_color()) + 0.5
    assert legend_words(ax.get_legend()) == ["species 1", "species 2", "t = 2", "t = 20"]


def test_profiles_mark_gaps_and_lone_cells():
    ax = profiles(make_run([[[1, np.nan, np.nan, 2, 3]]]), new_axes(), times=0)
    assert ax.lines[0].get_markevery().tolist() == [True, False, False, False, False]
    assert [(gap.get_x(), gap.get_width()) for gap in ax.patches] == [(1, 2)]
    assert "no habitat" in legend_words(ax.get_legend())


def test_moments_follow_the_change():
    first, second, third, last = telling_moments(Frames(front(frames=1001, rate=0.2)))
    assert first == 0 < second < third < 12 and last == 1000
    still = telling_moments(Frames(make_run(np.ones((91, 2, 3)))))
    np.testing.assert_allclose(still, [0, 30, 60, 90], atol=5)


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["ascending", "descending", "transposed"])
def test_a_map_has_larger_y_up_however_it_is_stored(stored):
    run = quadrants(size=(2, 6))
    if stored == "descending":
        run = run.isel(y=slice(None, None, -1), x=slice(None, None, -1))
    if stored == "transposed":
        run = run.transpose("x", "y", ...)
    ax = density_map(run, new_axes())
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_aspect()) == ((0, 6), (0, 2), 1)
    corners = {(1, 1.5): ORANGE, (5, 1.5): BLUE, (1, 0.5): WHITE, (5, 0.5): CHARCOAL}
    for place, colour in corners.items():
        assert near(colour_at(ax, *place), colour, 1)
    words = ["total density", "species 1", "species 2", "even mix", "no habitat"]
    assert legend_words(ax.get_legend()) == words


@pytest.mark.slow
def test_maps_of_one_run_share_a_scale_that_reaches_its_peak():
    levels = np.full(40, 0.2)
    levels[17] = 1
    run = quadrants(levels, time_kind="generations")
    peak, last = density_map(run, new_axes(), time=17), density_map(run, new_axes())
    assert (peak.get_title(), last.get_title()) == ("generation 17", "generation 39")
    assert near(colour_at(peak, 5, 3), BLUE, 1)
    assert 150 < colour_at(last, 5, 3)[0] < 220


def test_a_sliver_is_stretched_and_one_cell_has_its_size():
    run = make_run(np.ones((1, 1, 1, 1000)), size=(0.25, 100))
    run.x.attrs["units"] = "km"
    ax = density_map(run, new_axes())
    ax.apply_aspect()
    assert ax.get_ylim() == (0, 0.25) and ax.get_xlabel() == "x (km)"
    assert ax.bbox.width / ax.bbox.height == pytest.approx(4)


@pytest.mark.slow
def test_space_time_places_uneven_frames_at_their_times():
    frames = [[[1, 0], [0, 0]], [[0, 0], [1, 0]], [[0, 1], [0, 0]]]
    ax = space_time(make_run(frames, times=[0, 2, 10]), new_axes())
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 2), (0, 10))
    places = {(0.5, 0.8): ORANGE, (0.5, 1.2): BLUE, (0.5, 5.8): BLUE, (0.5, 6.2): WHITE}
    for place, colour in {**places, (1.5, 9): ORANGE}.items():
        assert near(colour_at(ax, *place), colour, 1)


def test_a_replicate_is_chosen_by_number():
    run = make_run(np.arange(6).reshape(3, 1, 1, 2), replicates=True)
    assert profiles(run, new_axes(), replicate=2).lines[0].get_ydata().tolist() == [4, 5]


@pytest.mark.parametrize("measure", ["total", "mean_density", "frequency", "overlap"])
def test_time_series_draw_the_measure(measure):
    run = front()
    ax = time_series(run, new_axes(), measure=measure)
    expected = np.atleast_2d(run[measure].values.T)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    assert ax.get_ylim()[0] <= 0 and ax.get_ylim()[1] > expected.max()
    assert not ax.collections


def test_a_negative_measure_is_not_cut_off():
    run = front()
    ax = time_series(run.assign(growth=run.overlap - 5), new_axes(), measure="growth")
    low, high = ax.get_ylim()
    assert low < run.overlap.min() - 5 < run.overlap.max() - 5 < high


def test_replicates_give_a_median_and_band_over_those_where_it_is_defined(monkeypatch):
    monkeypatch.setattr(figures, "_BLOCK", 400_000)
    density = np.random.default_rng(1).random((100_000, 3, 2))
    density[::3, 1] = 0
    run = make_run(density, replicates=True)
    ax = time_series(run, new_axes(), measure="frequency")
    low, median, high = np.nanquantile(run.frequency[..., 1], [0.05, 0.5, 0.95], axis=0)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), median)
    band = np.unique(ax.collections[1].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.sort([*low, *high]))
    assert "100,000" in legend_words(ax.get_legend())[-1]


def test_an_undefined_measure_says_so():
    ax = time_series(make_run(np.zeros((3, 2))), new_axes(), measure="frequency")
    assert [text.get_text() for text in ax.texts] == ["undefined in this run"]


@pytest.mark.slow
@pytest.mark.parametrize("draw", [profiles, space_time, time_series])
def test_names_stay_literal_and_the_key_fits_a_plain_figure(draw):
    run = make_run(np.ones((2, 4, 3)), species=AWKWARD)
    run.x.attrs["units"] = run.time.attrs["units"] = "$^$"
    figure = Figure()
    FigureCanvasAgg(figure)
    legend = draw(run, figure.add_subplot()).get_legend()
    figure.canvas.draw()  # as mathematics, "$a^$" would be a syntax error
    assert set(AWKWARD) <= set(legend_words(legend))
    assert legend.get_window_extent().x1 <= figure.bbox.x1


@pytest.mark.parametrize(
    ("times", "plain", "steady"),
    [
        ([0, 100, 200], "t = 100", "t = 100"),
        ([0.75, 1, 1.25], "t = 1", "t = 1.00"),
        ([0, 1 / 3, 2 / 3], "t = 0.333", "t = 0.333"),
        ([0, 1e-12, 2e-12], "t = 1e-12", "t = 1e-12"),
    ],
)
def test_the_clock_has_just_enough_digits(times, plain, steady):
    frames = Frames(make_run(np.ones((3, 1)), times=times))
    assert (frames.clock(1), frames.clock(1, steady=True)) == (plain, steady)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: profiles(quadrants()), "is 2-D. Use density_map"),
        (lambda: density_map(front()), "is 1-D. Use profiles"),
        (lambda: space_time(make_run([[1]])), "well mixed. Use time_series"),
        (lambda: profiles(front(), times=[21]), "21 is not within this run, from 0 to 20"),
        (lambda: profiles(front(), times="end"), "'end' is not within"),
        (lambda: profiles(front(), times=[]), "at least one time"),
        (lambda: density_map(quadrants(), time=np.nan), "nan is not within"),
        (lambda: profiles(front(), replicate=1), "no replicate 1"),
        (lambda: time_series(front(), measure="overlapp"), "Did you mean 'overlap'"),
        (lambda: time_series("result.nc"), "open_result"),
        (lambda: time_series(front().drop_vars("density")), "'density'"),
        (lambda: time_series(front().isel(time=[])), "no frames"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_settings_are_left_alone_and_pyplot_and_analyses_are_imported_only_if_needed(tmp_path):
    script = """
import sys, matplotlib
before = dict(matplotlib.rcParams)
from spatialri import plot as plotting
from tests.plotting.made_up import make_run
run = make_run([[1.0]])
plotting.overview(run, sys.argv[1] + "/overview.png")
plotting.animate(run, sys.argv[1] + "/movie.mp4")
assert "matplotlib.pyplot" not in sys.modules
assert dict(matplotlib.rcParams) == before
ax = plotting.time_series(run)
assert sys.modules["matplotlib.pyplot"].gcf() is ax.figure
import spatialri.report.comparison
undrawn = ("sweeps", "fronts", "patterns", "theory", "pinning", "critical_size")
assert not [name for name in sys.modules if name.startswith("spatialri") and name.endswith(undrawn)]
"""
    environment = os.environ | {"MPLBACKEND": "svg", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, check=True)
