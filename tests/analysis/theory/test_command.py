"""The survey, its command and the figures."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialri as sr
from spatialri import theory
from tests.cli.conftest import command  # noqa: F401

get = sr.catalogue.get


@pytest.fixture
def run(command):  # noqa: F811
    return lambda *arguments: command("theory", *arguments)


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def test_json_has_every_measure_or_the_reason_for_its_absence(run):
    finished = run("schreiber", "--json", "--set", "noise.sd=0.2")
    values = json.loads(finished.out)
    assert finished.status == 0
    assert values["symmetric_threshold"]["critical_interference"] == pytest.approx(
        0.488916, abs=5e-7
    )
    assert values["fecundity_ratio"]["log_variance"] == pytest.approx(0.08)
    assert values["niche_difference"]["niche_difference"] is None
    assert values["invasion"]["invades"] == [False, False]
    assert set(values["not_applicable"]) == {"lotka_volterra", "isoclines"}
    assert values["isoclines"] is None
    assert "without the noise" in values["caveats"][0]


@pytest.mark.slow
def test_sentences_and_a_figure(run, tmp_path):
    finished = run("consumer-resource", "--figure", "theory.png")
    assert finished.status == 0
    assert "niche difference is 0.38137" in finished.out
    assert "needs environmental noise" in finished.out.split("Does not apply")[1]
    assert plt.imread(tmp_path / "theory.png").std() > 0.05


def test_outcome_regions_from_the_command(run, tmp_path):
    axes = ("--vary", "b=0.1:0.3:2", "--vary", "c=0.5:1:2")
    finished = run("iritani-noriyuki", *axes, "--json", "--figure", "regions.svg")
    assert json.loads(finished.out)["outcome"][1] == ["coexistence", "priority effect"]
    assert (tmp_path / "regions.svg").stat().st_size > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "lam=100 + sin(t)"], "depends on t"),
        (["--total", "0"], "total must be positive"),
        (["--figure", "theory.doc"], "extension"),
        (["--vary", "b=0:1:3"], "--vary twice"),
        (["--vary", "b=0:1:3", "--vary", "b=0:2:3"], "two different"),
        (["--vary", "b=0:1", "--vary", "beta=0:1:3"], "KEY=LOW:HIGH:COUNT"),
        (["--vary", "b=0:1:2.5", "--vary", "beta=0:1:3"], "whole COUNT"),
    ],
)
def test_bad_input_exits_with_2(run, arguments, words):
    finished = run("schreiber", *arguments)
    assert (finished.status, finished.out) == (2, "")
    assert words in finished.err


def test_three_species_get_what_applies_to_them():
    survey = theory.survey(get("lotka-volterra", species=3))
    assert set(survey.answers) == {"invasion", "lotka_volterra"}
    with pytest.raises(sr.InputError, match="two species"):
        survey["niche_difference"]
    with pytest.raises(sr.InputError, match="Did you mean 'invasion'"):
        survey["invasions"]


def test_the_plane_shows_each_model_at_its_differences(ax):
    answers = {
        name: theory.niche_difference(get("lotka-volterra", name)) for name in ("fig2", "fig3")
    }
    sr.plot.coexistence_plane(answers, ax)
    drawn = np.concatenate([line.get_xydata() for line in ax.lines])
    assert drawn == pytest.approx(np.array([[0.38137, 0], [np.log(0.65), 0]]), abs=5e-6)
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["fig2", "fig3"]


def test_regions_are_drawn_with_the_first_parameter_across(ax):
    axes = {"alpha_12": [0.5, 0.7, 1.5], "alpha_21": [0.5, 1.5]}
    answer = theory.outcome_regions(get("lotka-volterra", alpha=1), axes)
    sr.plot.outcome_regions(answer, ax, show="frequency")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("alpha_12", "alpha_21")
    stable = ax.collections[-1].get_array().filled(0)
    assert stable == pytest.approx(np.array([[0.5, 0.3 / 0.8, 0], [0, 0, 0]]))


@pytest.mark.slow
def test_names_are_drawn_literally():
    model = get("schreiber", species=["$a_", "$b^"])
    figure = sr.plot.theory(theory.survey(sr.Scenario.of(model, noise=sr.Noise(sd=0.2))))
    figure.draw_without_rendering()
    assert "frequency of $a_" in [ax.get_xlabel() for ax in figure.axes]
    plt.close(figure)


def test_figures_refuse_what_they_cannot_draw():
    with pytest.raises(sr.InputError, match="no offspring"):
        sr.plot.coexistence_plane(theory.niche_difference("dieckmann-allee"))
    with pytest.raises(sr.InputError, match=r"sr\.theory\.isoclines returns, not a str"):
        sr.plot.isoclines("consumer-resource")
