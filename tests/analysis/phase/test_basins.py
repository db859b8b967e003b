"""Basins, the curves between them, and the lowest frequency that persists."""

import numpy as np
import pytest

import spatialri as sr
from tests.analysis.phase.models import ricker, rosenzweig_macarthur, typed

get, phase = sr.catalogue.get, sr.phase


def after_many_generations(n, b):
    """Schreiber's model on starts (start, species)."""
    for _ in range(600):
        n = 100 * n**2 / (n + np.array(b) * n[:, ::-1]) / (1 + n + 0.2 * n[:, ::-1])
    return n


def test_each_start_is_in_the_basin_to_which_iteration_takes_it():
    answer = phase.basins("schreiber", samples=500, seed=3)
    ends = np.array([answer.basins[k].equilibrium.density for k in answer.starts.basin.values])
    expected = after_many_generations(answer.starts.density.values, 0.25)
    assert ends == pytest.approx(expected, abs=1e-6)
    assert answer.coexistence == pytest.approx((expected > 1).all(axis=1).mean())


@pytest.mark.slow
def test_the_commoner_species_wins_so_shares_are_areas_beside_the_diagonal():
    answer = phase.basins("dieckmann-mortality", upper=[2, 1], samples=4000)
    first = answer.basins[0]
    assert first.present.tolist() == [True, False]
    assert first.interval[0] < 0.75 < first.interval[1]
    starts = answer.starts.density.values
    assert ((answer.starts.basin.values == 0) == (starts[:, 0] > starts[:, 1])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind"),
    [(rosenzweig_macarthur(4), "cycle"), (ricker(3), "chaos"), (get("dieckmann-neutral"), "line")],
)
def test_basins_of_what_is_not_a_point(model, kind):
    (basin,) = phase.basins(model, samples=40).basins
    assert (basin.kind, basin.share) == (kind, 1)


@pytest.mark.slow
def test_a_rare_consumer_is_lost_and_leaves_the_other_cycling():
    answer = phase.basins("consumer-resource-interference", upper=[1e-4, 0.3], samples=4)
    (basin,) = answer.basins
    assert basin.kind == "cycle" and basin.present.tolist() == [False, True]


def test_nullclines_satisfy_their_equation_and_span_the_axis():
    (curve,) = phase.nullclines("kishi-nakazawa")["species 1"]
    n, m = curve.values.T
    assert n / (n + 0.01 * m) == pytest.approx(0.1 + n + 0.7 * m, abs=1e-9)
    assert n.min() < 1e-4 and n.max() == pytest.approx(0.9, abs=1e-4)


def test_the_separatrix_of_a_symmetric_pair_is_the_diagonal():
    (curve,) = phase.separatrices(get("schreiber", b=0.7))
    assert curve.values[:, 0] == pytest.approx(curve.values[:, 1], abs=1e-3)
    assert curve.values.min() < 0.01 and curve.values.max() > 120


def test_separatrices_part_the_starts_of_an_uneven_pair():
    (curve,) = phase.separatrices(get("schreiber", "fig1c"))
    points = curve.values[(curve.values > 1).all(axis=1)]
    above, below = (after_many_generations(points * [1, s], (0.75, 0.25)) for s in (1.001, 0.999))
    assert len(points) > 20 and (above[:, 0] < 1e-9).all() and (below[:, 1] < 1e-9).all()


@pytest.mark.parametrize("b", [0.25, 1e-11])
def test_the_minimum_frequency_is_where_iteration_changes_its_outcome(b):
    x = phase.minimum_frequency(get("schreiber", b=b)).frequency * np.array([0.9999, 1.0001])
    ends = after_many_generations(99 * np.column_stack([x, 1 - x]), b)
    assert (ends[:, 0] > 1).tolist() == [False, True]


def test_minimum_frequencies_known_by_hand():
    assert phase.minimum_frequency(get("schreiber", b=0.7)).frequency == pytest.approx(
        0.5, abs=1e-5
    )
    assert phase.minimum_frequency("lotka-volterra", species=2).frequency == 0
    assert phase.minimum_frequency(typed([1, 2], ["u + v", "u + v"])).frequency is None


def test_residents_that_cycle_are_met_at_their_peak():
    pair = typed(["exp(1 - u - 0.1*v)", "exp(2.3 * (1 - v))"])
    answer = phase.minimum_frequency(pair)
    assert answer.total == pytest.approx(phase.fate(ricker(2.3), start=0.3).attractor.max())
    assert answer.frequency == 0 and "oscillate" in answer.note


@pytest.mark.parametrize(
    ("analysis", "model", "message"),
    [
        (phase.nullclines, get("consumer-resource"), "only with two variables"),
        (phase.separatrices, get("schreiber", species=3), "spatialri basins"),
        (phase.minimum_frequency, ricker(1), "lone species"),
    ],
)
def test_an_analysis_that_does_not_apply_says_why(analysis, model, message):
    with pytest.raises(sr.InputError, match=message):
        analysis(model)
