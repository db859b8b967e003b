"""The command `front`, and the figures."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialri as sr
from tests.analysis.fronts.models import cubic
from tests.cli.conftest import command  # noqa: F401

TYPED_IN = """
[model]
species = ["n"]
birth = "(1 + a)*n"
death = "a + n^2"
mobility = 2
[model.parameters]
a = 0.2
"""


@pytest.fixture
def run(command):  # noqa: F811
    return lambda *arguments: command("front", *arguments)


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def test_the_speed_is_printed_with_its_error(run):
    finished = run("kishi-nakazawa", "--set", "b=[0.01,0.15]", "--set", "m=1", "--figure", "f.png")
    assert (finished.status, finished.err) == (0, "")
    assert "at a speed of 0.5036 per" in finished.out
    speed, error = finished.out.split("\n  speed")[1].split()[:3:2]
    assert float(speed) == pytest.approx(0.5036, abs=5e-5)
    assert 0 < float(error) < 1e-4
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_model_table_is_enough(run):
    Path("typed.toml").write_text(TYPED_IN)
    values = json.loads(run("typed.toml", "--json").out)
    assert (values["speed"], values["width"]) == pytest.approx((0.6, 8), rel=1e-5)
    for option in ("--vary", "--standstill"):
        values = json.loads(run("typed.toml", "--json", option, "a=0.1:0.8").out)
        assert values["value"] == pytest.approx(0.5, abs=1e-5)


def test_what_a_scenario_has_beside_its_model_is_said_to_be_left_out(run):
    extras = "[noise]\nsd = 0.1\n[[events]]\ntime = 1\nremove = 0.5\n"
    Path("typed.toml").write_text(TYPED_IN + extras)
    finished = run("typed.toml")
    assert "Noise is left out" in finished.out
    assert "(events) are left out" in finished.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "kind", "count"),
    [
        (["schreiber"], "two fronts", 2),
        (["dieckmann-neutral"], "none", 0),
        (["schreiber", "--species", "1", "--set", "model.kernel=2Dt"], "accelerating", 1),
    ],
)
def test_json_has_no_speed_unless_there_is_one(run, arguments, kind, count):
    finished = run(*arguments, "--json", "--figure", "f.svg")
    values = json.loads(finished.out)
    assert (finished.status, values["kind"], len(values["fronts"])) == (0, kind, count)
    assert values["speed"] is values["width"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--standstill", "b"], "KEY=LOW:HIGH"),
        (["--vary", "b=0.9:0.1"], "must rise"),
        (["--vary", "b=0:1", "--standstill", "b=0:1"], "only --vary"),
        (["--vary", "c=0:1"], "Unknown parameter 'c'"),
        (["--vary", "b=-1:1"], "-1"),
        (["--species", "3"], "between 1 and 2"),
        (["--tolerance", "0"], "tolerance"),
        (["--figure", "f.doc"], "doc"),
    ],
)
def test_bad_input_exits_with_2(run, arguments, message):
    finished = run("schreiber", *arguments)
    assert (finished.status, finished.out) == (2, "")
    assert message in finished.err


def test_the_figure_of_a_front_draws_its_profile(ax):
    x, density = sr.plot.front(sr.front(cubic()), ax).lines[0].get_data()
    np.testing.assert_allclose(density, 1 / (1 + np.exp(x / np.sqrt(2))), atol=1e-3)


@pytest.mark.slow
def test_the_figure_of_a_standstill_draws_the_speeds(ax):
    a, speed = (
        sr.plot.standstill(sr.fronts.standstill(cubic(), "a", 0.1, 0.8), ax).lines[1].get_data()
    )
    np.testing.assert_allclose(speed, (1 - 2 * a) / np.sqrt(2), atol=1e-5)


def test_the_figures_of_a_run_draw_their_fits(ax):
    run = sr.simulate(cubic(), sr.Landscape.line(60, 300), "x < 10", until=80, frames=11)
    times, places = sr.plot.front_position(sr.fronts.front_position(run), ax).lines[-1].get_data()
    assert np.ptp(places) / np.ptp(times) == pytest.approx(np.sqrt(1 / 8), rel=1e-3)
    fit = sr.plot.coarsening(sr.fronts.coarsening(run), ax).lines[-1]
    np.testing.assert_allclose(fit.get_ydata(), 60)
    with pytest.raises(sr.InputError, match="not a Dataset"):
        sr.plot.front(run)
