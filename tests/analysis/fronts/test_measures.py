"""Front positions, patches and coarsening, on shapes and runs with known answers."""

import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from tests.analysis.fronts.models import competitors, cubic

front_position, patches = sr.fronts.front_position, sr.fronts.patches
RADIUS = 6371.0088


def drawn(depth, size=(10, 10), cells=100, times=(0.0,), origin=(0, 0), habitat=None, **axes):
    """A result in which u holds the places where depth(x, y, t) is positive, and v the rest."""
    centres = [
        xr.DataArray(start + (np.arange(cells) + 0.5) * length / cells, dims=name)
        for name, start, length in zip("xy", origin, size, strict=True)
    ]
    time = xr.DataArray(np.asarray(times, float), dims="time")
    x, y, t = xr.broadcast(*centres, time)
    share = (1 + np.tanh(depth(x, y, t) * 30 / size[0])) / 2
    density = xr.concat([share, 1 - share], "species")
    density = density if habitat is None else density.where(habitat(x, y))
    coords = {n: (n, c.values, axes.get(n, {})) for n, c in zip("xy", centres, strict=True)}
    return xr.Dataset({"density": density}, {**coords, "time": time, "species": ["u", "v"]})


def test_two_discs_have_their_areas_and_outlines():
    run = drawn(lambda x, y, t: np.maximum(2 - np.hypot(x - 3, y - 3), 1 - np.hypot(x - 8, y - 7)))
    found = patches(run).isel(time=0)
    assert found["count"].values.tolist() == [2, 1]
    np.testing.assert_allclose(found["size"][0], [4 * np.pi, np.pi], rtol=5e-3)
    np.testing.assert_allclose(found["perimeter"][0], [4 * np.pi, 2 * np.pi], rtol=5e-3)
    assert float(found["area"].sum()) == pytest.approx(100)
    assert float(found["scale"]) == pytest.approx(100 / (6 * np.pi), rel=5e-3)
    flipped = patches(run.isel(y=slice(None, None, -1))).isel(time=0)
    xr.testing.assert_allclose(flipped, found)


@pytest.mark.parametrize(("periodic", "count"), [(0, 2), (1, 1)])
def test_a_patch_joins_across_a_periodic_edge(periodic, count):
    run = drawn(lambda x, y, t: abs(x - 5) - 3, x={"periodic": periodic})
    found = patches(run).isel(time=0)
    assert found["count"].values.tolist() == [count, 1]
    assert float(found["boundary_length"]) == pytest.approx(20)


def test_a_barrier_splits_patches_and_is_no_boundary():
    run = drawn(
        lambda x, y, t: 2 + 0.5 * t - x, times=range(8), habitat=lambda x, y: abs(y - 5) > 1
    )
    found = patches(run).isel(time=2)
    assert found["count"].values.tolist() == [2, 2]
    np.testing.assert_allclose(found["area"], [24, 56], rtol=1e-6)
    assert float(found["boundary_length"]) == pytest.approx(8)
    assert front_position(run).speed == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("axis", ["x", "y"])
def test_degrees_become_kilometres(axis):
    run = drawn(
        lambda x, y, t: 2 + 0.5 * t - (x if axis == "x" else y - 55),
        times=range(8),
        origin=(0, 55),
        x={"units": "degrees_east"},
        y={"units": "degrees_north"},
    )
    found, degree = patches(run).isel(time=6), RADIUS * np.pi / 180
    total = RADIUS**2 * np.radians(10) * np.diff(np.sin(np.radians([55, 65])))[0]
    assert float(found["area"].sum()) == pytest.approx(total, rel=1e-6)
    length = 10 * degree * (1 if axis == "x" else 0.5)
    assert float(found["boundary_length"]) == pytest.approx(length, rel=2e-3)
    speed = 0.5 * degree * (0.5 if axis == "x" else 1)
    assert front_position(run, axis=axis).speed == pytest.approx(speed, rel=0.015)


@pytest.mark.slow
def test_a_masked_run_on_the_globe_has_the_speed_of_its_front():
    space = sr.Landscape.rectangle(
        (24, 1), (240, 10), origin=(0, 59.5), geographic=True, habitat="abs(y - 60) < 0.3"
    )
    model = cubic(m=400)
    found = front_position(sr.simulate(model, space, "x < 4", until=100, frames=9))
    assert found.speed == pytest.approx(sr.front(sr.Scenario.of(model, space)).speed, rel=3e-3)
    assert "km per unit of time" in " ".join(str(found).split())


def test_a_front_is_followed_round_a_ring():
    run = drawn(
        lambda x, y, t: np.cos((x - 0.9 * t) * np.pi / 5), times=range(30), x={"periodic": 1}
    )
    assert front_position(run).speed == pytest.approx(0.9, rel=1e-6)


def test_replicates_are_pooled():
    runs = [drawn(lambda x, y, t, c=c: 1 + c * t - x, times=range(8)) for c in (0.4, 0.5, 0.6)]
    found = front_position(xr.concat(runs, "replicate"))
    assert (found.speed, found.speed_error) == pytest.approx((0.5, 0.2 / np.sqrt(3)), rel=1e-5)
    assert found.position.dims == ("replicate", "time")


@pytest.mark.slow
def test_a_disc_of_a_symmetric_pair_shrinks_at_two_pi_m():
    quarter, m = sr.Landscape.rectangle(50, 100), 0.7
    start = ["x^2 + y^2 < 40^2", "x^2 + y^2 >= 40^2"]
    run = sr.simulate(competitors(2, 2, m), quarter, start, until=400, frames=5)
    area = 4 * patches(run)["area"].sel(species="u").values
    assert (area[1] - area[-1]) / 300 == pytest.approx(2 * np.pi * m, rel=0.01)


def test_patches_on_a_line_are_stretches():
    line = drawn(lambda x, y, t: np.sin(x * np.pi / 2.5)).isel(y=0, drop=True)
    found = patches(line).isel(time=0)
    np.testing.assert_allclose(found["size"], 2.5, rtol=1e-6)
    assert float(found["boundary_length"]) == pytest.approx(3)
    np.testing.assert_allclose(front_position(line).course["crossing"][0], [2.5, 5, 7.5])


def test_the_power_of_coarsening():
    # Stripes of width 10 / k at the times 100 / k^2.
    times = 100 / np.arange(12.0, 3, -1) ** 2
    run = drawn(lambda x, y, t: np.sin(np.pi * (x / np.sqrt(t) + 0.5)), cells=200, times=times)
    found = sr.fronts.coarsening(run, during=(0.5, 10))
    assert (found.exponent, found.rate) == pytest.approx((0.5, 1), rel=1e-6)


def test_an_even_mix_has_no_front_and_no_patches():
    run = drawn(lambda x, y, t: 0 * x, times=range(8))
    assert front_position(run).speed is None
    assert "no front" in str(front_position(run))
    assert not patches(run)["count"].any()
    assert sr.fronts.coarsening(run).exponent is None


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda run: patches("result.nc"), "sr.open_result"),
        (lambda run: patches(run.isel(x=0, y=0)), "well mixed"),
        (lambda run: patches(run.isel(x=[0, 1, 5])), "not evenly spaced"),
        (lambda run: patches(run, density=-1), "density"),
        (lambda run: front_position(run, level=1), "level"),
        (lambda run: front_position(run, axis="z"), "x or y, not 'z'"),
        (lambda run: front_position(run, species="w"), "Unknown species 'w'"),
        (lambda run: sr.fronts.coarsening(run, during=(5, 1)), "must rise"),
    ],
)
def test_bad_input_is_named(measure, message):
    with pytest.raises(sr.InputError, match=message):
        measure(drawn(lambda x, y, t: 5 - x, cells=10))


def test_one_frame_or_a_steady_pattern_has_patches():
    model, line = sr.catalogue.get("dieckmann-allee"), sr.Landscape.line(1, 100)
    run = sr.simulate(model, line, until=50, frames=2)
    for frame in (run.isel(time=-1), sr.patterns.steady(run, refine=False).pattern):
        assert sr.fronts.patches(frame)["area"].to_numpy().ravel() == pytest.approx([0.5, 0.5])
        assert sr.fronts.front_position(frame).speed is None
