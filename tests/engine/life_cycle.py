"""One model with three stages for each kind of time, so that few kernels are compiled.

Its equations are entered a second time, in NumPy. States are (species, stage, ...).
"""

import numpy as np

import spatialri as sr

STAGES = ("egg", "larva", "adult")
VALUES = {
    "d": 0.1,
    "hatch": 0.6,
    "c": 0.0,
    "grow": 0.4,
    "k": 0.0,
    "r": 2.0,
    "b": 0.0,
    "q": 0.0,
    "mu": 0.3,
}
NOTHING_BUT_MATURING = {"d": 0, "r": 0, "mu": 0}


def _model(time, movement):
    def each(formula):
        return [formula, formula.replace("u.", "w.").replace("v.", "u.").replace("w.", "v.")]

    births = "r * u.adult / (u.adult + b * v.adult) / (1 + c * (u.adult + v.adult)) - q * u.adult"
    stages = {
        "egg": {"death": "d", "becomes": {"larva": "hatch"}},
        "larva": {"death": "d", "becomes": {"adult": each("grow - k * u.adult")}},
        "adult": {"death": "mu", "offspring": {"egg": each(births)}},
    }
    parameters = VALUES | {movement: 1.0}
    return sr.Model.from_formulas(["u", "v"], stages=stages, parameters=parameters, time=time)


CONTINUOUS, GENERATIONS = _model("continuous", "m"), _model("generations", "sigma")


def flows(state, **values):
    """Births, hatching, maturing, and the deaths of each stage: (flow, species, ...)."""
    p = VALUES | values
    egg, larva, adult = np.moveaxis(state, 1, 0)
    mated = adult / (adult + p["b"] * adult[::-1] + 1e-300)
    births = adult * (p["r"] * mated / (1 + p["c"] * (adult + adult[::-1])) - p["q"] * adult)
    maturing = larva * (p["grow"] - p["k"] * adult)
    deaths = p["d"] * egg, p["d"] * larva, p["mu"] * adult
    return np.array([births, p["hatch"] * egg, maturing, *deaths])


EFFECTS = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1], *-np.eye(3)])
"""(flow, stage)"""


def change(state, **values):
    return np.einsum("fs...,fk->sk...", flows(state, **values), EFFECTS)


def projection(**values):
    """The matrix of `change` for one species that meets no other, and is not crowded."""
    return change(np.array([np.eye(3), np.zeros((3, 3))]), **values)[0]


def start(**stages):
    return sr.initial.uniform(stages=stages)


def last(run):
    return run.stage_density.isel(time=-1).to_numpy()
