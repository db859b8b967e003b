"""A replicate depends on the seed and its number, and on nothing else."""

from itertools import pairwise

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.control import Batch, Control
from spatialri.engine.stochastic.tau_leaping import TauLeaping
from spatialri.space.layout import lay_out

pytestmark = pytest.mark.slow

LINE, PLANE = sr.Landscape.line(6, 12), sr.Landscape.rectangle((6, 4), (12, 8))
NOISES = {
    "environmental": sr.Noise(sd=0.3, correlation=-0.5, autocorrelation=0.6, length=1.0),
    "demographic": sr.Noise(individuals=300),
    "both": sr.Noise(sd=0.3, autocorrelation=0.6, length=1.0, individuals=300),
}
CONTINUOUS = sr.catalogue.get("dieckmann-neutral", m=0.2)
GENERATIONS = sr.catalogue.get("schreiber", lam=3.0, survival=0.3)


class Crowded(sr.Term):
    def dispersal(self, focal):
        return 0.5 + focal.n


CROWDED = sr.Model([sr.terms.BevertonHolt(lam=3.0), Crowded()], time="generations")


def ends(model, space, noise, **run):
    settings = {"until": 7, "seed": 5, "frames": 2, "replicates": 3} | run
    result = sr.simulate(model, space, sr.initial.random(0.5), noise=NOISES[noise], **settings)
    return result.density.isel(time=-1).to_numpy()


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    ("model", "space"),
    [
        (GENERATIONS, None),
        (GENERATIONS.replace(kernel=["gaussian", "exponential"]), PLANE),
        (CROWDED, sr.Landscape.line(3, 6)),
        (CONTINUOUS, LINE),
    ],
    ids=["well mixed", "plane", "crowded", "continuous"],
)
def test_a_replicate_is_the_same_in_any_batch(model, space, noise):
    three = ends(model, space, noise)
    np.testing.assert_array_equal(ends(model, space, noise, replicates=1), three[0])
    np.testing.assert_array_equal(ends(model, space, noise, replicates=5, threads=1)[:3], three)
    others = [*three[1:], *ends(model, space, noise, seed=6)]
    assert all((other != three[0]).any() for other in others)


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        *((GENERATIONS, noise) for noise in NOISES),
        (CONTINUOUS, "demographic"),
        (CONTINUOUS, "both"),
    ],
)
def test_frames_change_nothing(model, noise):
    few = ends(model, LINE, noise)
    for frames in (4, 51, 333):
        np.testing.assert_array_equal(ends(model, LINE, noise, frames=frames), few)


def test_stops_between_ticks_of_the_weather_change_no_leap():
    system, tick = lay_out(CONTINUOUS, LINE).with_noise(), 0.37

    def end(extra_stops):
        batch = Batch.starting_from(np.full((1, 2, 1, 12), 0.5), 0.0)
        stepper = TauLeaping(system, Control.for_run(system, 3.0, 1e-5, 0.0), 300, 1, tick)
        times = sorted([*np.arange(0, 3, tick), *extra_stops, 3.0])
        for start, stop in pairwise(times):
            factors = np.full((1, 2, 1, 1), 1 + int(start / tick + 1e-6) % 3, dtype=float)
            list(stepper.advance(batch, start, stop, factors))
        return batch.state

    np.testing.assert_array_equal(end(np.random.default_rng(0).uniform(0, 3, 200)), end([]))


@pytest.mark.parametrize(
    ("space", "replicates"), [(None, 210_000), (sr.Landscape.rectangle(500, 500), 2)]
)
def test_threads_change_nothing_in_a_large_noisy_run(space, replicates):
    options = {"until": 3, "frames": 2, "seed": 1, "replicates": replicates}
    one, three = (
        sr.simulate("schreiber", space, 50, noise=sr.Noise(sd=0.3), threads=count, **options)
        for count in (1, 3)
    )
    np.testing.assert_array_equal(one.density, three.density)
    assert one.density[0, -1].max() != one.density[-1, -1].max()
