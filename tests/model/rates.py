"""A model's rates and runs by NumPy and SciPy alone, which compile nothing."""

import numpy as np
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri.space.layout import lay_out

ONE_CELL = sr.Landscape.line(cells=1)


def slot(model, name, state):
    """`birth`, `death` or `mobility` of every species at a state."""
    values = lay_out(model, ONE_CELL).rates.values(state, name)[0, : len(model.species)]
    return values.reshape(len(model.species), *np.shape(state)[1:])


def local_change(model):
    """The function of the state that gives dn/dt, or the next generation, without movement."""
    system = lay_out(model, sr.Scenario(model).space)
    kept = 1 if model.time == "generations" else 0
    return lambda state: system.rates.change(state) + kept * np.asarray(state)


def scipy_run(change, start, times):
    options = {"method": "DOP853", "t_eval": times, "rtol": 1e-11, "atol": 1e-13}
    return solve_ivp(lambda _, state: change(state), (0, times[-1]), start, **options).y.T


def assert_everywhere(run, expected, tolerance):
    density = run.density.transpose(..., "time", "species").to_numpy()
    assert abs(density - expected).max() < tolerance
