"""The cross-check raises only the movement that there is, and says where that leads."""

import pytest

import spatialri as sr
from tests.runs.life_cycles import BANK, INSECTS

pytestmark = pytest.mark.slow
LINE = sr.Landscape.line(8, 16)
UNEVEN = ["20*(x < 5)", "20*(x >= 5)"]


def test_larvae_of_well_mixed_adults_are_well_mixed():
    check = sr.crosscheck(INSECTS, LINE, sr.initial.uniform(stages={"adult": UNEVEN}), until=10)
    assert check.converges and check.order == pytest.approx(1, abs=0.1)
    assert "'larva' does not move" in str(check) and "another limit" not in str(check)


def test_larvae_that_start_unevenly_lead_to_another_limit():
    check = sr.crosscheck(INSECTS, LINE, UNEVEN, until=10, factors=[1e5, 1e6])
    assert not check.converges
    assert "those in the stage 'larva' stay where they are" in " ".join(check.remarks)


@pytest.mark.parametrize("germination", [0.4, "0.1 + 0.1*x"])
def test_a_seed_bank_converges_unless_plants_come_up_unevenly(germination):
    check = sr.crosscheck(BANK.with_parameters(germination=germination), LINE, UNEVEN, until=10)
    assert check.converges == (germination == 0.4)
    assert ("another limit" in " ".join(check.remarks)) != check.converges
