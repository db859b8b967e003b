"""The phase portrait of species with stages."""

import numpy as np
import pytest

import spatialri as sr
from spatialri.report.portrait import portrait
from spatialri.report.side_by_side import ThinnedRuns
from tests.report.test_comparison import compare, dots_of

pytestmark = pytest.mark.slow


def drawn(species):
    bank = sr.terms.SeedBank(germination=0.4, seed_survival=0.7)
    answer = compare(sr.catalogue.get("schreiber", species=species, b=0.7) + bank)
    return portrait(
        ThinnedRuns(answer.spatial, answer.well_mixed), sr.Scenario.load(answer.spatial)
    )


def test_it_shows_the_sums_of_the_stages_and_no_arrows():
    found = drawn(2)
    (chart,) = found.charts
    assert dots_of(chart, "rest stable") == pytest.approx(169.9138 * np.eye(2), abs=0.2)
    assert "no arrows or nullclines" in found.caption and not found.absent


def test_it_is_left_out_for_a_lone_species():
    with pytest.raises(sr.InputError, match="depends on its stages"):
        drawn(1)
