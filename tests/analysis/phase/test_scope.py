"""What the well-mixed analyses leave out, and models at the edge of what they are made for."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spatialri as sr
from spatialri import phase, theory
from spatialri.analysis.phase.equilibria import equilibria_of
from spatialri.space.layout import lay_out
from tests.analysis.phase.models import may_leonard, typed

HYBRIDS = typed(["u/(u + v)", "v/(u + v)", "u*v/(u + v)/w"], ["u + v/5 + w", "v + u/5 + w", 1])
IMMIGRANTS = typed(["0.1/u + 1", 1], ["u + v", "v + u/2"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"events": [{"time": 1, "every": 1, "remove": 0.99}]}, "(events) are left out"),
        ({"space.boundary": {"fixed": [1, 0]}}, "fixed density are left out"),
        ({"space.boundary": "absorbing"}, "absorbing edges are left out"),
        ({"space.habitat": "x > 10", "space.outside": "lethal"}, "lethal ground are left out"),
    ],
)
def test_answers_say_what_they_leave_out(changes, words):
    scenario = sr.Scenario.load("lotka-volterra", changes)
    assert words in " ".join(sr.equilibria(scenario).notes)
    assert words in phase.fate(scenario).note
    assert words in " ".join(theory.survey(scenario).caveats)
    assert words in " ".join(theory.invasion(scenario).remarks)


def test_a_chance_of_dying_above_one_is_not_passed_over():
    """Alone, u rests at 1.5, where its chance of dying would be 1.5."""
    model = sr.Model.from_formulas(
        ["u"], birth="r", death="u", parameters={"r": 1.5}, time="generations"
    )
    assert "chance of dying of u is 1.5" in sr.equilibria(model).notes[0]
    assert "chance of dying" in phase.fate(model, start=0.1).note
    assert "chance of dying" in " ".join(phase.bifurcation(model, "r", 0.5, 1.5).notes)
    assert "chance of dying" in " ".join(theory.survey(model).caveats)
    assert not sr.equilibria(model.with_parameters(r=1)).notes


def test_a_state_without_those_who_are_being_born_is_no_equilibrium():
    alone, both = (1 + math.sqrt(1.4)) / 2, math.sqrt(0.2)
    found = np.array([one.density for one in sr.equilibria(IMMIGRANTS)])
    assert found == pytest.approx(np.array([[alone, 0], [both, 1 - both / 2]]))
    parents = [one.density for one in sr.equilibria(HYBRIDS) if one.density[:2].all()]
    assert np.array(parents) == pytest.approx(np.array([[5, 5, 2.5]]) / 17)
    with pytest.raises(sr.InputError, match="born even where it is absent"):
        theory.invasion(IMMIGRANTS)


def test_hybrids_appear_from_a_start_without_them():
    def change(time, state):
        u, v, w = state
        births = np.array([u * u, v * v, u * v]) / (u + v)
        return births - state * [u + v / 5 + w, v + u / 5 + w, 1]

    expected = solve_ivp(change, (0, 2), [0.4, 0.3, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    ending = phase.fate(HYBRIDS, start=[0.4, 0.3, 0], until=2)
    assert ending.states[:, -1] == pytest.approx(expected, rel=1e-5)


def test_generations_are_followed_whole():
    with pytest.raises(sr.InputError, match=r"whole number, not 2\.5"):
        phase.fate("schreiber", until=2.5)


def test_the_default_start_is_the_mean_over_area():
    """Between 0 and 60 degrees north, the land beyond 30 is 1 - sin 30 / sin 60 of the area."""
    space = {"size": [10, 60], "cells": [2, 60], "geographic": True}
    tables = {"space": space, "initial": {"density": ["y > 30", 1]}}
    ending = phase.fate(sr.Scenario.load("lotka-volterra", tables), until=1)
    assert ending.states[0, 0] == pytest.approx(1 - 1 / math.sqrt(3))


def test_mutual_invasion_of_three_is_not_offered_as_coexistence():
    assert "no equilibrium with all of them is stable" in str(
        theory.invasion(may_leonard(0.8, 1.3))
    )
    assert "Yet" not in str(theory.invasion(may_leonard(0.8, 1.1)))


def test_a_threshold_that_is_only_bracketed_is_not_stated_as_a_number():
    answer = phase.MinimumFrequency("u", 0.79, (0.39, 0.96), 1.0, "u alone")
    assert "lost from a frequency of 0.39" in str(answer) and "0.79" not in str(answer)


def test_two_of_twelve_species_have_their_own_equilibria():
    scenario = sr.Scenario.of(
        sr.catalogue.get("lotka-volterra", species=12, alpha=(np.eye(12) + 1) / 2)
    )
    found = equilibria_of(lay_out(scenario.model, scenario.space), {*range(12)} - {3, 7})
    expected = np.array([[0, 0], [1, 0], [0, 1], [2 / 3, 2 / 3]])
    assert np.array([one.state for one in found]) == pytest.approx(expected)
    assert found.complete and [one.stable for one in found] == [False, False, False, True]


def test_a_species_with_immigrants_is_never_mapped_as_lost():
    """v invades u alone, at (1 + sqrt(1 + 4 a)) / 2, if c times that is below 1."""
    model = typed(["a/u + 1", 1], ["u + 2*v", "v + c*u"], a=0.01, c=1)
    regions = theory.outcome_regions(model, {"a": [0.01, 0.02], "c": [0.1, 0.2]})
    assert regions.shares == {"coexistence": 1}
