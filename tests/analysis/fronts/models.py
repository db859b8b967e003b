"""Models whose fronts are known exactly."""

import spatialri as sr


def lone(birth, death, **parameters):
    return sr.Model.from_formulas(["n"], birth=birth, death=death, parameters={"m": 1} | parameters)


def yearly(birth, kernel="gaussian", **parameters):
    return sr.Model.from_formulas(
        ["n"], birth=birth, parameters={"sigma": 1} | parameters, time="generations", kernel=kernel
    )


def cubic(a=0.25, m=1.0):
    """n (1 - n) (n - a), with the speed sqrt(m / 2) (1 - 2a) and the width 4 sqrt(2m)."""
    return lone("(1 + a)*n", "a + n^2", a=a, m=m)


def logistic(r=1.0, m=1.0):
    return lone("r", "r*n", r=r, m=m)


def competitors(on_u, on_v, m=1.0, r=1.0):
    return sr.Model.from_formulas(
        ["u", "v"],
        birth=[1, "r"],
        death=["u + p*v", "r*(v + q*u)"],
        parameters={"p": on_u, "q": on_v, "m": m, "r": r},
    )
