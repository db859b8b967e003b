"""The commands `steady` and `dispersion`, and their figures."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialri as sr
from tests.cli.conftest import command  # noqa: F401

SMALL = ("dieckmann-allee", "--set", "space.cells=[60]", "--set", "m=0.015")


@pytest.fixture
def run(command):  # noqa: F811
    return command


def test_a_saved_result_gives_the_answer_of_its_scenario(run, tmp_path):
    scenario = sr.Scenario.load("dieckmann-allee", {"space.cells": [60], "m": 0.015})
    sr.simulate(scenario, frames=2, out=tmp_path / "result.nc")
    fresh = json.loads(run("steady", *SMALL, "--json").out)
    saved = json.loads(run("steady", "result.nc", "--json", "--eigenvalues", 7).out)
    assert fresh["kind"] == saved["kind"] == "unstable"
    assert saved["rate"] == pytest.approx(fresh["rate"])
    assert (len(fresh["eigenvalues"]), len(saved["eigenvalues"])) == (4, 7)
    refused = run("steady", "result.nc", "--set", "run.until=500")
    assert (refused.status, "run.until has no effect" in refused.err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("option", [("--follow", "m=0.016"), ("--vary", "m=0.0155:0.016")])
def test_following_prints_json_and_saves_a_figure(run, tmp_path, option):
    options = (*option, "--no-refine", "--json", "--figure", "branch.png")
    values = json.loads(run("steady", *SMALL, *options).out)
    assert (values["lost_at"], values["points"]["value"][-1]) == (None, 0.016)
    assert (tmp_path / "branch.png").read_bytes().startswith(b"\x89PNG")


def test_dispersion_prints_the_rate_at_the_saddle(run):
    finished = run("dispersion", "dieckmann-allee", "--at", "0.25,0.25", "--json")
    (saddle,) = json.loads(finished.out)["equilibria"]
    assert saddle["rate"] == pytest.approx(0.25)
    assert saddle["bands"] == [[pytest.approx(2 * np.pi * np.sqrt(0.001 / 0.25)), None]]


def test_a_travelling_front_fails_and_prints_no_number(run):
    changes = ("--set", "b=[0.01,0.15]", "--set", "run.until=20", "--set", "space.cells=[300]")
    finished = run("steady", "kishi-nakazawa", *changes, "--json")
    assert (finished.status, finished.out) == (1, "")
    assert "spatialri front" in finished.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("steady", "dieckmann-allee", "--follow", "m"), "KEY=END"),
        (("steady", "dieckmann-allee", "--vary", "m=1", "--follow", "m=1"), "only one"),
        (("steady", "dieckmann-allee", "--set", "space=none"), "well mixed"),
        (("steady", "dieckmann-allee", "--figure", "a.doc"), "a.doc"),
        (("steady", "missing.nc"), "missing.nc"),
        (("dispersion", "dieckmann-allee", "--at", "saddle"), "'saddle'"),
    ],
)
def test_bad_input(run, arguments, words):
    finished = run(*arguments)
    assert (finished.status, finished.out) == (2, "")
    assert words in finished.err


@pytest.mark.parametrize("space", [sr.Landscape.line(1, 8), sr.Landscape.rectangle(1, 4)])
def test_the_figure_shows_the_leading_rates(space):
    start = np.full((2, *space.shape), 0.25)
    answer = sr.patterns.steady("dieckmann-allee", space, start=start, refine=False)
    figure = sr.plot.steady_pattern(answer)
    (rates,) = (ax for ax in figure.axes if ax.get_ylabel() == "rate of growth")
    assert rates.lines[0].get_ydata()[0] == pytest.approx(0.25)
    plt.close(figure)


def test_the_dispersion_figure_draws_the_parabola():
    figure, ax = plt.subplots()
    assert sr.plot.dispersion(sr.patterns.dispersion("dieckmann-allee", at=[0.25, 0.25]), ax) is ax
    k, rates = ax.lines[0].get_data()
    assert rates == pytest.approx(0.25 - 0.001 * k**2)
    plt.close(figure)
