import math
from itertools import product

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import spatialri as sr
from spatialri.space.kernels import Custom, Exponential, Gaussian, TwoDt, kernels_of, weights

ON_A_LINE = [
    (Gaussian(), stats.norm()),
    (Exponential(), stats.laplace()),
    (TwoDt(), stats.t(4)),
    (TwoDt(3.5), stats.t(7)),
    (Custom("exp(r) / (1 + exp(r))^2"), stats.logistic()),
    (Custom(lambda r: np.exp(-((r / 300) ** 4))), stats.gennorm(4)),
]
SMOOTH = [Gaussian(), Exponential(), TwoDt(3), Custom("r^2 * exp(-r)")]
HARD_RIM = Custom("r < 1")
"""Tested from a sigma of one cell. Below that a run warns, and its variance is only near."""


def variance(shares):
    return 2 * (shares * np.arange(len(shares)) ** 2).sum()


def both_sides(table, axis):
    return 2 * table.sum(axis) - table.take(0, axis)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.3, 1.0, 6.0])
@pytest.mark.parametrize(("kernel", "distribution"), ON_A_LINE)
def test_shares_are_the_distribution_integrated_over_cells(kernel, distribution, sigma):
    edges = np.arange(3001) - 0.5

    def expected(scale):
        return -np.diff(distribution.sf(edges / scale))

    scale = optimize.brentq(lambda s: variance(expected(s)) - sigma**2, 0.01, 20)
    shares = weights(kernel, (sigma,), (3000,))[:-1][: int(4 * sigma) + 2]
    np.testing.assert_allclose(shares, expected(scale)[: len(shares)], rtol=2e-3, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "sigma"),
    [*product(SMOOTH, [1e-3, 0.05, 0.4]), *product([*SMOOTH, HARD_RIM], [1.0, 3.3, 45.0])],
)
def test_any_width_keeps_its_variance_on_a_line(kernel, sigma):
    shares = weights(kernel, (sigma,), (20_000,))
    assert both_sides(shares, 0) == pytest.approx(1, abs=1e-14)
    assert variance(shares) == pytest.approx(sigma**2, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "sigmas"),
    [*product(SMOOTH, [(0.3, 0.05)]), *product([*SMOOTH, HARD_RIM], [(1.0, 4.0)])],
)
def test_each_axis_of_a_plane_has_the_variance(kernel, sigmas):
    table = weights(kernel, sigmas, (150, 150))
    for axis, sigma in enumerate(sigmas):
        marginal = both_sides(table, 1 - axis)
        assert both_sides(marginal, 0) == pytest.approx(1, abs=1e-14)
        assert variance(marginal) == pytest.approx(sigma**2, rel=5e-3)


def test_the_2dt_is_clarks_kernel():
    shape, sigma = 2.0, 8.0
    u = 2 * (shape - 1) * (sigma**2 - 1 / 12)
    table = weights(TwoDt(shape), (sigma, sigma), (100, 100))

    def clark(y, x):
        return shape / (math.pi * u) * (1 + (x**2 + y**2) / u) ** -(shape + 1)

    for row, column in [(0, 0), (3, 4), (0, 30), (90, 70)]:
        share = integrate.dblquad(clark, column - 0.5, column + 0.5, row - 0.5, row + 0.5)[0]
        assert table[row, column] == pytest.approx(share, rel=1e-3)
    beyond = stats.t(2 * shape, scale=math.sqrt(u / (2 * shape))).sf(100.5)
    assert both_sides(table, 0)[-1] == pytest.approx(beyond, rel=1e-3)


def with_kernel(kernel):
    return sr.catalogue.get("schreiber").replace(kernel=kernel)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("Gaussian", [Gaussian()] * 2),
        (Exponential, [Exponential()] * 2),
        (["2dt", {"kind": "2Dt", "shape": 3}], [TwoDt(), TwoDt(3)]),
        (["exp(-r^4)", {"formula": "r < 1"}], [Custom("exp(-r^4)"), Custom("r < 1")]),
    ],
)
def test_ways_to_name_a_kernel(given, expected):
    assert kernels_of(with_kernel(given)) == expected
    assert kernels_of(with_kernel([kernel.table() for kernel in expected])) == expected


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("gausian", "Did you mean 'gaussian'"),
        ("fat-tailed", "Choose from: gaussian, exponential, 2Dt"),
        (3, "Unknown kernel 3"),
        (["gaussian"] * 3, "a list of 2"),
        ({"kind": "2Dt", "shape": 1}, "shape must be between 1.1"),
        ({"kind": "2Dt", "tail": 3}, "key of the 2Dt kernel 'tail'"),
        ("custom", "needs a formula"),
        (Custom, "needs a formula"),
        ({"formula": 3}, "a formula in r, not 3"),
        ("exp(-d)", "name in a kernel's formula 'd'"),
        ("1 - r", "not negative .* at r = 1"),
        ("sqrt(1 - r^2)", "it is nan"),
        ("0 * r", "zero at every distance"),
        ("1 / (1 + r^2)", "too slowly"),
        ("exp(-r) / r^2", "too steeply"),
        (lambda r: math.exp(-r), "NumPy array of distances"),
        ({"formula": "python:mine"}, "was a Python function"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, message):
    with pytest.raises(sr.InputError, match=message):
        weights(kernels_of(with_kernel(kernel))[0], (2.0,), (100,))
