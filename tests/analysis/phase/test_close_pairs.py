"""The search against closed forms, on both sides of a bifurcation and close to it."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.optimize import brentq
from scipy.special import lambertw

import spatialri as sr
from tests.analysis.phase.models import inside, typed

pytestmark = pytest.mark.slow

get = sr.catalogue.get
OFFSETS = (-1e-3, -1e-7, 1e-7, 1e-3)
X = Polynomial([0, 1])


def cubic(b, d, alpha):
    """Zero at the frequencies at which both of Kishi and Nakazawa's species rest at one total."""
    shares = (X, 1 - X)
    mates = [shares[i] + b[i] * shares[1 - i] for i in (0, 1)]
    surplus = [shares[i] - d[i] * mates[i] for i in (0, 1)]
    crowding = [(alpha[i, 0] * X + alpha[i, 1] * (1 - X)) * mates[i] for i in (0, 1)]
    return surplus[0] * crowding[1] - surplus[1] * crowding[0], surplus[0], crowding[0]


@pytest.mark.parametrize("seed", range(5))
def test_a_node_and_a_saddle_about_to_meet(seed):
    draw = np.random.default_rng(seed).uniform
    first, d = draw(0.005, 0.03), draw(0.02, 0.2, 2)
    alpha = np.where(np.eye(2), draw(0.8, 1.2, (2, 2)), draw(0.1, 0.5, (2, 2)))

    def discriminant(second):
        a0, a1, a2, a3 = cubic((first, second), d, alpha)[0].coef
        return (
            18 * a0 * a1 * a2 * a3
            + (a1 * a2) ** 2
            - 4 * (a2**3 * a0 + a1**3 * a3)
            - 27 * (a0 * a3) ** 2
        )

    trials = np.linspace(0.01, 3, 60)
    beyond = next(trial for trial in trials if discriminant(trial) < 0)
    fold = brentq(discriminant, 0.01, beyond, xtol=1e-15)
    for offset in OFFSETS:
        b = [first, fold * (1 + offset)]
        balance, surplus, crowding = cubic(b, d, alpha)
        x = np.array([root.real for root in balance.roots() if not root.imag])
        expected = (np.array([x, 1 - x]) * surplus(x) / crowding(x)).T
        expected = expected[np.argsort(expected[:, 0])]
        found = sr.equilibria(get("kishi-nakazawa", b=b, d=d.tolist(), alpha=alpha.tolist()))
        assert found.complete and len(inside(found)) == (3 if offset < 0 else 1)
        assert np.array([one.density for one in inside(found)]) == pytest.approx(expected, rel=1e-8)
        assert sum(one.stable for one in inside(found)) == (offset < 0)


@pytest.mark.parametrize("seed", range(4))
def test_schreibers_symmetric_threshold(seed):
    draw = np.random.default_rng(seed).uniform
    lam, alpha, rho = draw(10, 200), draw(0.1, 5), draw(0.02, 0.7)
    critical = brentq(lambda b: lam * (3 * rho * b + rho + b - 1) + (1 - rho) * (1 + b) ** 2, 0, 1)
    for offset in (-1e-3, -1e-5, 1e-5, 1e-3):
        b = critical * (1 + offset)
        found = inside(sr.equilibria(get("schreiber", lam=lam, alpha=alpha, beta=rho * alpha, b=b)))
        assert [one.stable for one in found] == ([False, True, False] if offset < 0 else [False])
        even = (lam / (1 + b) - 1) / (alpha * (1 + rho))
        assert found[len(found) // 2].density == pytest.approx([even, even], rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_coexistence_about_to_leave_through_an_axis(seed):
    alpha = np.random.default_rng(seed).uniform([[1, 0.1], [0, 1]], [[2, 0.9], [1, 2]])
    for offset in OFFSETS:
        alpha[1, 0] = alpha[0, 0] * (1 + offset)
        found = sr.equilibria(get("lotka-volterra", alpha=alpha.tolist()))
        expected = [np.linalg.solve(alpha, [1, 1])] * (offset < 0)
        for one, density in zip(inside(found), expected, strict=True):
            assert one.stable and one.density == pytest.approx(density, rel=1e-7)
        assert found[1].stable == (offset > 0)


@pytest.mark.parametrize("seed", range(2))
def test_a_close_pair_where_the_rates_are_not_polynomials(seed):
    """r u exp(-a u) = 1 has two roots above r = a e, and v follows u."""
    a, follow = np.random.default_rng(seed).uniform(0.1, 10, 2)
    for offset in OFFSETS:
        r = a * np.e * (1 + offset)
        model = typed(["r * u * exp(-a * u)", "exp((c*u - v) / (c*u + v))"], r=r, a=a, c=follow)
        roots = [-lambertw(-a / r, branch).real / a for branch in (0, -1) if offset > 0]
        found = inside(sr.equilibria(model))
        for one, root in zip(found, roots, strict=True):
            assert one.density == pytest.approx([root, follow * root], rel=1e-8)
        assert [one.stable for one in found] == [False, True] * (offset > 0)


def test_the_fold_itself_is_one_equilibrium_and_not_stable():
    (double,) = inside(sr.equilibria(typed(["u"], ["0.25 + u^2"])))
    assert double.density == pytest.approx([0.5], rel=1e-6)
    assert (double.stability, double.kind) == ("unstable", "non-hyperbolic")
