"""Textbook models whose behaviour is known in closed form."""

import numpy as np

import spatialri as sr


def typed(birth, death=None, /, **parameters):
    """In generations, without survivors, if there is no death."""
    species = ["u", "v", "w"][: len(birth)]
    if death is None:
        return sr.Model.from_formulas(
            species, birth=birth, death=[1] * len(birth), parameters=parameters, time="generations"
        )
    return sr.Model.from_formulas(
        species, birth=birth, death=death, mobility=[1] * len(birth), parameters=parameters
    )


def ricker(r):
    return typed(["exp(r * (1 - u))"], r=r)


def rosenzweig_macarthur(capacity):
    """The predator invades above K = 1, and oscillations set in at K = 3."""
    return typed([1, "u / (1 + u)"], ["u / K + v / (1 + u)", 0.5], K=capacity)


def may_leonard(a, b):
    return typed([1, 1, 1], ["u + a*v + b*w", "v + a*w + b*u", "w + a*u + b*v"], a=a, b=b)


def inside(found):
    """The equilibria with every species, by rising density of the first."""
    return sorted((one for one in found if one.density.all()), key=lambda one: one.density[0])


def nearest(found, density):
    return min(found, key=lambda one: (np.abs(one.density - density).max(), not one.stable))
