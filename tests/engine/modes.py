"""Every way in which a run can move individuals, with nobody born and nobody dying."""

import numpy as np

import spatialri as sr

WHOLE = sr.Noise(individuals=200)
MODES = {
    "fickian": ({}, None),
    "departure": ({"movement": "departure"}, None),
    "leaps": ({}, WHOLE),
    "gaussian": ({"time": "generations"}, None),
    "exponential": ({"time": "generations", "kernel": "exponential"}, None),
}


def walkers(variance=1.0, time="continuous", **options):
    """`variance` is that of a walker's place along each axis, after one unit of time."""
    if time == "generations":
        rates, moving = {"birth": 1, "death": 1}, {"sigma": np.sqrt(variance)}
    else:
        rates, moving = {"birth": 0, "death": 0}, {"m": variance / 2}
    return sr.Model.from_formulas(["u", "v"], **rates, parameters=moving, time=time, **options)


def ragged(rows, columns):
    return np.random.default_rng(3).random((rows, columns)) < 0.6
