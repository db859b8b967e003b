"""Tension zones that a landscape holds, against the motion of a narrow zone.

Under weak selection s the allele's frequency follows p_t = m p'' + 2 m (ln K)' p' + s p q (p - q).
Projected on the mode that slides it, a zone moves at -m (2 (ln K)' + (ln s)' / 2).
"""

import pytest

import spatialri as sr
from spatialri.terms import Hybridisation

pytestmark = pytest.mark.slow
NEUTRAL = sr.catalogue.get("dieckmann-neutral", m=1)


def zone(depth, bend):
    """Where ln K is depth (x - 150)^2, and ln s is bend (x - 150)^2 and a constant."""
    fitness = f"1 - 0.01 * exp({bend} * (x - 150)^2)"
    model = NEUTRAL + Hybridisation(assortment=0, hybrid_fitness=fitness)
    return model.with_parameters(K=f"exp({depth} * (x - 150)^2)")


def test_a_zone_settles_where_density_is_lowest_and_hybrids_are_fittest():
    depth, bend = 2.5e-6, 1e-5  # They hold it equally hard.
    space, start = sr.Landscape.line(300, 60), sr.initial.contact(0.45)
    answer = sr.thresholds.pinning(zone(depth, bend), space, start)
    assert (answer.kind, answer.position) == ("pinned", pytest.approx(150, abs=0.01))
    assert answer.rate.value == pytest.approx(-4 * depth - bend, rel=0.02)
    assert len(sr.plot.pinning(answer).axes[0].lines) == 4  # Three genotypes, and the front.


def test_a_zone_that_flattens_is_followed_until_an_allele_is_lost():
    answer = sr.thresholds.pinning(
        zone(1e-9, 1e-9), sr.Landscape.line(6, 30), sr.initial.contact(0.45)
    )
    assert (answer.kind, answer.winner) == ("passes", "species 2")
