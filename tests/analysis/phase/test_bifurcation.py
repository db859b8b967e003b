"""Bifurcations at the values that theory gives."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.analysis.phase.bifurcation import ParameterRange
from tests.analysis.phase.models import ricker, rosenzweig_macarthur, typed

pytestmark = pytest.mark.slow


def changes(diagram):
    return [(point.kind, point.value) for point in diagram.points if point.changes_stability]


def test_schreibers_pitchfork():
    diagram = sr.phase.bifurcation("schreiber", "b", 0.3, 0.6)
    assert changes(diagram) == [("branch point", pytest.approx(0.488916, abs=5e-7))]
    assert ["both species" in who for _, _, who in diagram.regimes] == [True, False]


def test_iritani_and_noriyukis_exclusion():
    diagram = sr.phase.bifurcation("iritani-noriyuki", "c", 0.66, 0.69)
    assert changes(diagram) == [("invasion", pytest.approx(0.672))] * 2
    assert [who for _, _, who in diagram.regimes] == [("both species",), ("X alone", "Y alone")]


def test_the_paradox_of_enrichment():
    diagram = sr.phase.bifurcation(rosenzweig_macarthur(2), "K", 0.5, 5)
    assert changes(diagram) == [("invasion", pytest.approx(1)), ("Hopf", pytest.approx(3))]
    assert diagram.regimes[-1][2] == ()


def test_bifurcations_of_maps():
    doubling = sr.phase.bifurcation(ricker(2), "r", 1, 3)
    assert changes(doubling) == [("period doubling", pytest.approx(2))]
    # With both present u = 1/3, and the Jacobian's determinant is r/3.
    diagram = sr.phase.bifurcation(typed(["r * (1 - u) - v", "3 * u"], r=3), "r", 2, 3.5)
    assert changes(diagram) == [("Neimark-Sacker", pytest.approx(3))]


def test_a_branch_goes_round_its_fold():
    diagram = sr.phase.bifurcation(typed(["u"], ["d + u^2"], d=0.1), "d", 0.05, 0.4)
    assert changes(diagram) == [("fold", pytest.approx(0.25))]
    (branch,) = (branch for branch in diagram.branches if branch.state.any())
    u, d = branch.state.values[:, 0], branch.value.values
    assert u - u**2 == pytest.approx(d)
    assert np.ptp(u) == pytest.approx(0.8**0.5, abs=1e-6)
    assert (branch.stable.values == (u > 0.5))[np.abs(u - 0.5) > 1e-6].all()


def test_a_parameter_that_enters_through_a_map():
    model = typed(["r"], ["1 + u"], r="s * (1 + x)", s=1)
    diagram = sr.phase.bifurcation(model, "s", 0.3, 1, sr.Landscape.line(1, 4))
    assert changes(diagram) == [("invasion", pytest.approx(2 / 3))]
    assert "fast movement" in diagram.notes[-1]


def test_vary_names_the_parameter_and_a_wide_range_is_spread_in_logarithms():
    diagram = sr.phase.bifurcation(typed(["u"], ["d + u^2"], d=0.1), vary={"d": (1, 0.001)})
    assert diagram.logarithmic and diagram.range == (0.001, 1)
    assert changes(diagram) == [("fold", pytest.approx(0.25))]


@pytest.mark.parametrize(("low", "high"), [(1, 3), (0.01, 100)])
def test_the_derivative_in_the_parameter_is_exact(low, high):
    """Growth is 1 - u / K, whose derivative in K is u / K^2."""
    span = ParameterRange(sr.Scenario.of(typed([1], ["u / K"], K=1)), "K", low, high)
    capacity, stretch = (1, np.log(1e4)) if span.logarithmic else (2, 2)
    assert span.slope(0.5, np.array([[3.0]])) == pytest.approx(stretch * 3 / capacity**2, rel=1e-13)
