"""Sister species that cross, and two competitors whose mate recognition evolves."""

import numpy as np
from scipy.stats import norm

import spatialri as sr
from spatialri import terms


def sisters(**values):
    """Ecological equivalents."""
    model = sr.catalogue.get("dieckmann-neutral") + terms.Hybridisation()
    return model.with_parameters({"m": 1} | values)


def rescue(**values):
    """Interference fades as their traits part, which costs a little."""
    model = sr.catalogue.get("kishi-nakazawa") + terms.Trait("z", variance=0.5, start=[0.1, -0.1])
    fixed = {"r": 1, "alpha": {"own": 1, "other": 0.5}, "m": 1}
    evolving = {"b": "0.6 * exp(-(z_1 - z_2)^2)", "d": "0.1 + 0.05 * z^2"}
    return model.with_parameters(fixed | evolving | values)


def gaussian(sigma):
    """Integrated over cells of side 1, which adds 1/12 to its variance."""
    return np.diff(norm.cdf(np.arange(-29.5, 30), scale=(sigma**2 - 1 / 12) ** 0.5))
