"""Introductions and removals."""

import numpy as np
import pytest
import xarray as xr

import spatialri as sr

LINE = sr.Landscape.line(20, 20, habitat="x > 2")
STILL = sr.Model.from_formulas(["u", "v"], birth=0, death=0, mobility=0.5)


def logistic(start, time):
    return 1 / (1 + (1 / start - 1) * np.exp(-time))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "options"),
    [
        (None, {}),
        (LINE, {}),
        (LINE, {"well_mixed": True}),
        (sr.Landscape.rectangle(4, 4), {}),
        (sr.Landscape.line(4, 4), {"engine": "py-pde"}),
    ],
)
def test_growth_goes_on_from_what_events_leave(space, options):
    model = sr.Model.from_formulas(["u", "v"], birth=1, death=["u", "v"], mobility=0.5)
    events = [
        sr.Event(time=0.7, every=1, until=2, species="u", remove=0.6),
        {"time": 1.25, "species": 2, "add": 0.01},
    ]
    run = sr.simulate(model, space, [0.5, 0], events=events, until=3, frames=2, **options)
    culled = logistic(0.4 * logistic(0.4 * logistic(0.5, 0.7), 1), 1.3)
    np.testing.assert_allclose(run.mean_density[-1], [culled, logistic(0.01, 1.75)], rtol=1e-4)
    assert np.isnan(run.extinction_time).all()


def test_in_generations_those_added_breed_next_and_a_frame_shows_its_own_events():
    model = sr.Model.from_formulas(["u"], birth=2, time="generations")
    events = [{"time": [0, 2], "add": 1}, {"time": 2, "remove": 0.5}]
    run = sr.simulate(model, None, [0], events=events, until=3)
    np.testing.assert_allclose(run.total[:, 0], [1, 2, 2.5, 5])


@pytest.mark.slow
def test_rounding_never_puts_a_frame_before_its_event():
    event = {"time": 0.1, "every": 0.1, "add": 1}
    run = sr.simulate(STILL, None, [0, 0], events=event, until=3, frames=31)
    np.testing.assert_allclose(run.total[:, 0], np.arange(31))


@pytest.mark.slow
@pytest.mark.parametrize(
    "place", [{"centre": 3, "radius": 2.5}, {"centre": 7.2}, {"where": "x < 6"}]
)
@pytest.mark.parametrize("noise", [None, sr.Noise(individuals=10)])
def test_a_number_of_individuals_arrives_in_full(place, noise):
    event = {"time": 1, "species": "v", "individuals": 37, **place}
    run = sr.simulate(STILL, LINE, [1, 0], events=event, noise=noise, until=2, frames=3, seed=1)
    np.testing.assert_allclose(run.total[:, 1] * (10 if noise else 1), [0, 37, 37])
    assert not run.density[1, 1, 8:].any()


def test_a_removal_of_whole_individuals_is_binomial():
    event, noise = {"time": 1, "remove": 0.3}, sr.Noise(individuals=100)
    model = sr.Model.from_formulas(["u"], birth=0, death=0, time="generations")
    run = sr.simulate(model, None, [1], events=event, noise=noise, until=1, replicates=2000, seed=1)
    left = 100 * run.total[:, -1, 0].to_numpy()
    assert left.mean() == pytest.approx(70, abs=0.4)
    assert left.var() == pytest.approx(21, rel=0.1)


def test_eradication_is_dated_and_a_late_event_leaves_the_run_unsettled():
    event = {"time": 9.5, "species": 2, "remove": 1}
    run = sr.simulate(STILL, LINE, [1, 2], events=event, until=10)
    np.testing.assert_array_equal(run.extinction_time, [np.nan, 9.5])
    event = {"time": 1, "every": 4, "species": 2, "add": 1e-9}
    assert not sr.simulate(STILL, LINE, [1, 2], events=event, until=100).settled


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "noise"),
    [
        ("kishi-nakazawa", None),
        ("kishi-nakazawa", sr.Noise(sd=0.2, individuals=100)),
        ("schreiber", sr.Noise(sd=0.2, individuals=100)),
    ],
)
@pytest.mark.filterwarnings("ignore:The front at .* is too narrow")
def test_a_resumed_run_neither_repeats_nor_skips_an_event(model, noise, tmp_path, monkeypatch):
    monkeypatch.setattr("spatialri.runs.simulate.CHECKPOINT_SECONDS", 0.0)
    events = [
        {"time": 0, "every": 3, "species": 2, "add": 0.3, "where": np.arange(20) > 14},
        {"time": [4, 11], "remove": 0.5, "centre": 10, "radius": 4},
    ]
    space = LINE.replace(boundary={"right": {"fixed": [1, 0]}})
    scenario = sr.Scenario.of(model, space, [1, 0], noise, events, until=20, frames=6, seed=1)
    path = tmp_path / "result.nc"
    for share in (0.1, 0.3, 0.7):

        def interrupt(done, share=share):
            if done > share:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            sr.simulate(scenario, out=path, resume=True, progress=interrupt)
    with sr.simulate(scenario, out=path, resume=True) as resumed:
        xr.testing.assert_equal(resumed, sr.simulate(scenario))
        xr.testing.assert_equal(resumed, sr.simulate(sr.Scenario.load(path)))


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"time": 1}, "exactly one of add"),
        ({"time": 1, "remove": 50}, "remove"),
        ({"time": 1, "add": 1, "species": "w"}, "Choose from: u, v"),
        ({"time": 1, "add": 1, "centre": 1}, "covers no habitat"),
        ({"time": 1, "add": 1, "radius": 1}, "needs a centre"),
        ({"time": 1, "add": 1, "where": "x < tide"}, "cannot depend on t"),
        ({"time": 1, "add": 1, "every": 1e-9}, "repeats it more than"),
        ({"time": 1, "add": 1, "evry": 2}, "Did you mean 'every'"),
    ],
)
def test_mistakes_are_named(event, words):
    with pytest.raises(sr.InputError, match=f"In event 1: .*{words}"):
        sr.simulate(STILL, LINE.replace(layers={"tide": "t"}), [1, 1], events=event, until=2)


def test_an_event_after_the_end_is_warned_of():
    with pytest.warns(sr.SpatialriWarning, match="never happens"):
        sr.simulate(STILL, None, [1, 1], events={"time": 3, "add": 1}, until=2)


@pytest.mark.slow
def test_the_well_mixed_run_loses_those_that_fast_departure_gathers_in_the_place():
    model = sr.Model.from_formulas(
        ["u"], birth=0, death=0, mobility="1 + 3*(x > 1)", movement="departure"
    )
    event, space = {"time": 1, "remove": 0.5, "where": "x < 1"}, sr.Landscape.line(2, 4)
    run = sr.simulate(model, space, [1], events=event, until=2, well_mixed=True)
    assert run.mean_density[-1, 0] == pytest.approx(1 - 0.5 * 4 / 5)
