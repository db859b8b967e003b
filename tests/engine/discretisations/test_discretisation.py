"""The equations on a grid, against the exact rate of change of a cosine."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.engine.discretisations.discretisation import discretise

LINE = sr.Landscape.line(np.pi, 16)
MODEL = sr.Model.from_formulas(["n"], birth=["r"], death=["n"], parameters={"r": 1.0, "m": 0.5})


def wave(discretisation):
    return 2 + np.cos(discretisation.landscape.centres(0))[None, None]


def error(discretisation):
    n = wave(discretisation)
    return np.abs(discretisation.change(n) - (n * (1 - n) - 0.5 * (n - 2))).max()


def test_a_refined_copy_has_a_quarter_of_the_error_and_the_same_state():
    coarse = discretise(MODEL, LINE)
    fine, state = coarse.refined(wave(coarse))
    assert error(coarse) / error(fine) == pytest.approx(4, rel=0.01)
    assert state == pytest.approx(wave(fine), abs=0.005)


def test_the_slope_in_a_birth_rate_is_the_density():
    own, nudged = (discretise(MODEL.with_parameters({"r": r}), LINE) for r in (1, 1 + 1e-6))
    assert own.parameter_slope(wave(own), nudged, 1e-6) == pytest.approx(wave(own))
