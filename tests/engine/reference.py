"""A slow, obvious solver that shares no code with the engine, and one model entered in both."""

import numpy as np
from scipy.integrate import solve_ivp

import spatialri as sr

PARAMETERS = {
    "r": (1.0, 1.3),
    "b": (0.3, 0.6),
    "m": (0.004, 0.002),
    "calm": (1.0, 1.0),
    "fear": (2.0, 0.5),
    "slope": (1.0, 0.5),
}


def general_model(movement="fickian", **changes):
    """Interference, with a mobility that depends on density and on place."""
    return sr.Model.from_formulas(
        ["u", "v"],
        birth=["r*u/(u + b*v)", "r*v/(v + b*u)"],
        death=["r*(0.1 + u + 0.7*v)", "r*(0.1 + v + 0.7*u)"],
        mobility=["m*(calm + fear*v)*(1 + slope*x)", "m*(calm + fear*u)*(1 + slope*x)"],
        parameters={name: list(pair) for name, pair in PARAMETERS.items()} | changes,
        movement=movement,
    )


def _faces(space):
    """(cell, neighbour or None for an absorbing edge, spacing), once for each side of a cell."""
    rows, columns = space.plane
    steps = {"left": (0, -1), "right": (0, 1), "bottom": (-1, 0), "top": (1, 0)}
    for row, column in np.argwhere(space.mask):
        for side, kind in space.boundary.items():
            down, across = steps[side]
            spacing = space.spacing[0 if across else 1]
            other = (row + down, column + across)
            outside = not (0 <= other[0] < rows and 0 <= other[1] < columns)
            other = (other[0] % rows, other[1] % columns)
            if outside and kind == "absorbing":
                yield (row, column), None, spacing
            elif (not outside or kind == "periodic") and space.mask[other]:
                yield (row, column), other, spacing


def solve(space, start, until, movement):
    faces = list(_faces(space))
    x = np.broadcast_to(space.centres(0), space.plane)

    def rate(time, flat):
        state = flat.reshape(2, *space.plane)
        change = np.zeros_like(state)
        for own in range(2):
            p = {name: pair[own] for name, pair in PARAMETERS.items()}
            n, other = state[own], state[1 - own]
            mates = n + p["b"] * other
            success = np.divide(n, mates, out=np.zeros_like(n), where=mates > 0)
            change[own] = n * p["r"] * (success - 0.1 - n - 0.7 * other)
            urge, ease = p["m"] * (p["calm"] + p["fear"] * other), 1 + p["slope"] * x
            for here, there, spacing in faces:
                if there is None:
                    flux = -2 * urge[here] * ease[here] * n[here]
                elif movement == "departure":
                    flux = urge[there] * ease[there] * n[there] - urge[here] * ease[here] * n[here]
                else:
                    mobility = (urge[here] + urge[there]) / (1 / ease[here] + 1 / ease[there])
                    flux = mobility * (n[there] - n[here])
                change[own][here] += flux / spacing**2
        return change.ravel()

    inside = np.reshape(start, (2, *space.plane)) * space.mask
    end = solve_ivp(rate, (0, until), inside.ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return np.where(space.mask, end.reshape(2, *space.plane), np.nan).reshape(2, *space.shape)


def last(run):
    return run.density.isel(time=-1).to_numpy()
