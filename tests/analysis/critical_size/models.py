"""Models whose thresholds are known."""

import spatialri as sr


def cubic(a=0.3, m=1.0):
    """n_t = m n_xx + n (1 - n)(n - a), with a free speed of sqrt(m / 2) (1 - 2a)."""
    return sr.Model.from_formulas(
        ["u"],
        birth=["(1 + a) * u"],
        death=["a + u^2"],
        mobility=["m"],
        parameters={"a": a, "m": m},
    )


def logistic(r=2.0, m=0.5):
    return sr.Model.from_formulas(
        ["u"], birth=["r"], death=["1 + u"], mobility=["m"], parameters={"r": 1 + r, "m": m}
    )


def sisters(b=(1.0, 1.0)):
    """Equal competitors that interfere: whichever is commoner wins."""
    equal = {"r": [1, 1], "d": [0, 0], "alpha": [[1, 1], [1, 1]]}
    return sr.catalogue.get("kishi-nakazawa", b=list(b), m=1, **equal)
