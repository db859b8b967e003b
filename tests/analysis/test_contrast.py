"""With replicates, the headline, the cards and `agree` tell one story."""

import numpy as np
import pytest
from scipy import stats

import spatialri as sr
from spatialri.analysis.comparison import contrasts, verdict_on_replicates
from spatialri.runs.outcomes import Outcome, Risk, Tally, percent
from tests.report.conftest import Page


def tally(species="ab", **counts):
    """A key names the species left, or is a kind in which all or none are."""
    everyone = {"mixed": species, "segregated": species, "extinction": ""}
    return Tally(
        {
            Outcome.of(
                key if key in everyone else "exclusion",
                [name in everyone.get(key, key) for name in species],
                species,
            ): count
            for key, count in counts.items()
        }
    )


def in_words(hits, trials):
    low, high = stats.binomtest(hits, trials).proportion_ci(0.95, method="wilson")
    return f"{hits / trials:.1%}", f"(95% interval {low:.1%} to {high:.1%})"


@pytest.mark.parametrize("trials", [1, 4, 15])
def test_the_p_value_is_fishers(trials):
    for one, other in np.ndindex(trials + 1, trials + 1):
        table = [[one, trials - one], [other, trials - other]]
        expected = stats.fisher_exact(table).pvalue
        assert Risk(one, trials).p_value(Risk(other, trials)) == pytest.approx(expected)


def test_no_share_is_rounded_to_certainty():
    assert list(map(percent, (0, 0.0003, 0.615, 0.99996, 1))) == [
        *("0.0%", "0.03%", "61.5%", "99.996%", "100.0%")
    ]
    assert percent(0.01992, 300_000) == "1.99%"


def test_a_risk_counts_though_no_single_outcome_shows_it():
    """Fisher's p is 0.020 for 0 against 6 of 20, and 0.23 for 0 against 3."""
    sides = tally(mixed=20), tally(mixed=14, a=3, b=3)
    assert [each.event for each in contrasts(*sides)] == ["a species is lost"]
    assert "it lowers the risk" in verdict_on_replicates(*sides, "t = 1")
    assert "it raises the risk" in verdict_on_replicates(*sides[::-1], "t = 1")


@pytest.mark.parametrize(
    ("spatial", "mixed", "words"),
    [
        (tally(a=11, b=9), tally(a=9, b=11), "no more than chance"),
        (tally(a=18, b=2), tally(a=2, b=18), "changes who is left: b is lost in 90.0%"),
        (tally(segregated=19, a=1), tally(mixed=20), "pattern: the species end segregated in 95"),
        (tally("abc", ab=20), tally("abc", ab=8, a=6, b=6), "changes who is left"),
        (tally(mixed=2), tally(a=2), "With so few replicates, that may be chance."),
    ],
)
def test_the_headline_names_what_differs(spatial, mixed, words):
    assert words in verdict_on_replicates(spatial, mixed, "t = 1")
    assert (not contrasts(spatial, mixed)) == ("no more" in words)


def test_a_runs_verdict_leads_with_the_risk_though_coexistence_is_commonest():
    verdict = tally(mixed=40, a=20, b=15, extinction=25).verdict
    risk = " ".join(in_words(60, 100))
    assert verdict.startswith(
        f"At the end a species is lost in 60 of 100 replicates, a risk of {risk}"
    )
    assert "no species is left in 25; only a remains in 20; only b remains in 15." in verdict


@pytest.fixture(scope="module")
def answer():
    changes = {"noise.sd": 0.3, "noise.correlation": -0.9, "run.replicates": 200, "run.until": 80}
    changes |= {"space.size": [100], "space.cells": [200], "run.frames": 3, "run.seed": 1}
    return sr.compare(sr.Scenario.load("schreiber", changes))


@pytest.mark.slow
def test_two_exclusions_are_one_risk_wherever_it_is_told(answer, tmp_path):
    lost = int(answer.well_mixed["extinction_time"].notnull().any("species").sum())
    assert lost / 200 == pytest.approx(0.6, abs=0.1)
    assert answer.spatial["extinction_time"].isnull().all() and not answer.agree
    risk, interval = in_words(lost, 200)
    assert f"{risk} of the well-mixed ones {interval}" in answer.verdict
    assert "lowers the risk" in answer.verdict and "200 replicates" in answer.verdict
    assert f"{lost} of 200 replicates, a risk of {risk} {interval}" in answer.well_mixed.verdict
    sr.write_report(answer, tmp_path / "report.html")
    assert f"Well mixed: a species is lost in {risk} of the replicates" in Page(tmp_path).text
    assert f"{risk} {interval}" in answer._repr_html_()
    endings = answer.summary()["well_mixed"]["endings"]
    assert sum(each["replicates"] for each in endings if len(each["left"]) < 2) == lost


def test_an_older_result_gains_the_risk(answer):
    run, doubt = answer.well_mixed, " This is not settled: noise keeps densities moving."
    stored = "At the end species 1 remains and species 2 is lost in 62 of 200 replicates."
    assert sr.summary(run.assign_attrs(verdict=stored + doubt))["verdict"] == run.verdict
