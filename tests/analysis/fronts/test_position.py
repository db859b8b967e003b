"""A boundary's position along directions and layers, and where it is withheld."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from tests.analysis.fronts.models import cubic
from tests.analysis.fronts.test_measures import RADIUS, drawn

front_position = sr.fronts.front_position
TIMES = np.arange(12.0)


def disc(x, y, t):
    return 1 + 0.3 * t - np.hypot(x - 5, y - 5)


@pytest.mark.slow
@pytest.mark.parametrize("normal", [(1, 1), (4, 3), (-3, 4)])
def test_a_slanting_front_is_followed_in_its_own_direction(normal):
    a, b = np.divide(normal, np.hypot(*normal))
    start = 5 * (a + b) - 4
    run = drawn(lambda x, y, t: start + 0.7 * t - a * x - b * y, times=TIMES)
    found = front_position(run, axis=normal)
    np.testing.assert_allclose(found.position, start + 0.7 * TIMES, atol=0.01)
    assert found.reason is None
    unasked = front_position(run)
    assert abs(unasked.speed) == pytest.approx(0.7, rel=5e-3)
    assert "no position along x" in unasked.reason
    assert front_position(run, axis="x").position.isnull().all()


def test_a_slow_front_moves_smoothly_within_a_cell():
    run = drawn(lambda x, y, t: y - 5 - 0.004 * t, times=TIMES)
    np.testing.assert_allclose(
        front_position(run, axis="2*y").position, 10 + 0.008 * TIMES, atol=1e-3
    )
    found = front_position(run)
    assert (found.axis, found.speed) == ("y", pytest.approx(0.004, rel=0.02))


def test_a_direction_on_the_globe_is_in_kilometres():
    degrees = {"x": {"units": "degrees_east"}, "y": {"units": "degrees_north"}}
    run = drawn(
        lambda x, y, t: 0.02 * (t - 6) - ((x - 1) * 0.5 + y - 60) / np.sqrt(2),
        size=(2, 1),
        origin=(0, 59.5),
        times=TIMES,
        **degrees,
    )
    speed = 0.02 * RADIUS * np.pi / 180
    assert front_position(run, axis=(1, 1)).speed == pytest.approx(speed, rel=2e-3)


def test_a_disc_has_a_radius_but_no_position_along_an_axis():
    run = drawn(disc, times=TIMES)
    for axis in (None, "x", "y", (1, 1)):
        found = front_position(run, axis=axis)
        assert found.position.isnull().all() and found.speed is None
        assert "has no position along" in found.reason and "last at" not in str(found)
    assert "no position" in sr.plot.front_position(found).texts[0].get_text()
    plt.close("all")
    distance = np.hypot(run.y - 5, run.x - 5).isel(y=slice(None, None, -1))
    for axis in ("sqrt((x - 5)^2 + (y - 5)^2)", distance):
        radius = front_position(run, axis=axis).position
        np.testing.assert_allclose(radius, 1 + 0.3 * TIMES, atol=0.02)


def test_a_belt_gives_its_upper_edge():
    run = drawn(lambda x, y, t: 1.5 - abs(x + y - 7 - 0.5 * t), times=TIMES)
    np.testing.assert_allclose(
        front_position(run, axis="x + y").position, 8.5 + 0.5 * TIMES, atol=0.02
    )


@pytest.mark.parametrize("periodic", [0, 1])
def test_a_mosaic_has_no_position(periodic):
    random = np.random.default_rng(1)
    waves = np.column_stack([random.integers(-6, 7, (40, 2)) * np.pi / 5, random.uniform(0, 7, 40)])
    run = drawn(
        lambda x, y, t: sum(np.sin(a * x + b * y + c * (1 + t / 20)) for a, b, c in waves),
        times=TIMES,
        x={"periodic": periodic},
    )
    found = front_position(run)
    assert found.position.isnull().all() and "in patches" in found.summary()["reason"]


@pytest.mark.parametrize(
    "depth",
    [
        lambda x, y, t: 3 + 0.3 * t - x + 1.5 * np.sin(2 * y),
        lambda x, y, t: 3 + 0.3 * t - x - 0.3 * (y - 5),
        lambda x, y, t: np.minimum(3 + 0.3 * t - x - (y - 5) ** 2, 1 - abs(y - 5)),
        lambda x, y, t: np.minimum(3 + 0.3 * t - x, np.hypot(x - 1, y % 2 - 1) - 0.6),
    ],
    ids=["wavy", "slanting", "in a corridor", "with holes behind"],
)
def test_an_untidy_front_that_keeps_its_rows_is_still_along_x(depth):
    found = front_position(drawn(depth, times=TIMES))
    assert (found.axis, found.reason) == ("x", None)
    assert found.speed == pytest.approx(0.3, rel=1e-3)


@pytest.mark.slow
def test_a_boundary_climbs_a_hill_with_its_isotherm():
    """Growth is zero at 10 degrees, on a cone that is colder by 1 for each 100 of height."""
    layers = {"height": "1000 - 100*sqrt(x^2 + y^2)", "T": "13 - height/100 + t/100"}
    hill = sr.Landscape.rectangle(16, 128, origin=(-8, -8), layers=layers)
    model = sr.Model.from_formulas(["n"], birth="100*max(T - 10, 0) + 1", death="n", mobility=0)
    run = sr.simulate(model, hill, 1.0, until=200, frames=11).isel(time=slice(1, None))
    # The density is 1 + 100 (T - 10), which is 101 at 11 degrees.
    found = front_position(run, density=101)
    assert found.axis == "height" and found.speed == pytest.approx(1, rel=0.01)
    np.testing.assert_allclose(found.position, 200 + run.time, atol=3)
    np.testing.assert_allclose(front_position(run, density=101, axis="T").position, 11, atol=0.03)
    for part in (run.sel(x=slice(0, None)), run.isel(y=64), run.isel(time=-1)):
        last = front_position(part, density=101, axis="height").position[-1]
        assert float(last) == pytest.approx(400, abs=3)
    assert "It follows height" in front_position(run, density=101, axis="y").reason
    assert sr.plot.front_position(found).get_ylabel() == "height"
    plt.close("all")


@pytest.mark.slow
def test_warming_lifts_a_boundary_on_a_real_map():
    scenario = Path(__file__).parents[4] / "shared" / "faults" / "warming.toml"
    if not scenario.exists():
        pytest.skip("The elevation map is not here.")
    loaded = sr.Scenario.load(scenario)
    run, mask = sr.simulate(loaded), loaded.space.mask
    found = front_position(run)
    heights = loaded.space.layers["habitat"][mask]
    for time in (100, 140):
        lowland, upland = run.density.sel(time=time).to_numpy()[:, mask]
        expected = np.quantile(heights, np.mean(lowland > upland))
        assert float(found.position.sel(time=time)) == pytest.approx(expected, abs=1)
    assert found.axis == "habitat" and "a change of +21" in " ".join(str(found).split())
    assert [front_position(run, axis=axis).speed for axis in "xy"] == [None, None]


def test_the_speed_is_fitted_to_the_later_half_of_the_time_however_frames_are_spaced():
    times = 2000 + np.r_[np.linspace(0, 1, 30), 4, 6, 8, 10, 12]
    run = drawn(lambda x, y, t: np.maximum(2, 0.5 * (t - 2000)) - x, times=times)
    found = front_position(run)
    assert (found.speed, found.fitted) == (pytest.approx(0.5, rel=1e-3), (2006, 2012))


def test_coarsening_counts_time_from_the_start():
    ages = 100 / np.arange(12.0, 3, -1) ** 2
    run = drawn(lambda x, y, t: np.sin(np.pi * (x / np.sqrt(t) + 0.5)), cells=200, times=ages)
    run = run.assign_coords(time=ages + 1990).assign_attrs(scenario="[run]\nstart = 1990")
    assert sr.fronts.coarsening(run).exponent == pytest.approx(0.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("heigth", "Did you mean 'height'"),
        (45, "a direction such as"),
        ((1, 1), "axis must be x, not"),
        ("y", "axis must be x, not 'y'"),
        (xr.DataArray([1.0, 2.0], {"x": [50, 51]}), "must cover the run"),
    ],
)
def test_a_bad_axis_is_named(axis, message):
    line = sr.Landscape.line(10, 40, layers={"height": "x"})
    with pytest.raises(sr.InputError, match=message):
        front_position(sr.simulate(cubic(), line, "x < 5", until=1, frames=2), axis=axis)
