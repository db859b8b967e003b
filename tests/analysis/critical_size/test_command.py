"""The commands, their figures and their bad input."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialri as sr
from tests.analysis.critical_size.models import logistic
from tests.cli.conftest import command  # noqa: F401

pytestmark = pytest.mark.slow

CUBIC = """
[model]
species = ["u"]
birth = ["(1 + a) * u"]
death = ["a + u^2"]
mobility = ["m"]
parameters = { a = 0.3, m = 1.0 }
[space]
size = [40.0]
cells = [80]
[initial]
density = ["x < 15"]
"""


@pytest.fixture
def run(command, tmp_path):  # noqa: F811
    (tmp_path / "cubic.toml").write_text(CUBIC)
    return lambda line: command(*line.split())


def test_a_habitat_as_json(run):
    found = json.loads(run("threshold dieckmann-neutral --json").out)
    assert abs(found["size"] - np.pi * np.sqrt(0.001)) <= found["error"]
    assert (found["kind"], found["measure"]) == ("threshold", "width")


def test_an_introduction_is_drawn(run, tmp_path):
    finished = run("threshold schreiber --of introduction --figure release.svg")
    assert "from a strip of width" in " ".join(finished.out.split())
    assert "(+5%)" in (tmp_path / "release.svg").read_text()


def test_no_threshold_is_null(run):
    finished = run("threshold cubic.toml --of introduction --set a=0.6 --json")
    found = json.loads(finished.out)
    assert (finished.status, found["kind"], found["size"]) == (0, "none", None)


def test_pinning_as_json_and_drawn(run, tmp_path):
    finished = run("pinning cubic.toml --set a=0.3+0.01*x --json --figure rest.svg")
    found = json.loads(finished.out)
    assert abs(found["position"] - 20) <= found["error"]
    assert "resting place" in (tmp_path / "rest.svg").read_text()


def test_the_figure_of_a_habitat_marks_the_threshold():
    figure, ax = plt.subplots()
    assert sr.plot.threshold(sr.thresholds.smallest_habitat(logistic(r=1, m=1)), ax) is ax
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(np.pi)
    assert ax.get_xlabel() == "width of the strip"
    plt.close(figure)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("threshold cubic.toml --of release", "introduction"),
        ("threshold cubic.toml --shape square", "strip"),
        ("threshold cubic.toml --species w", "'w'"),
        ("threshold cubic.toml --species 2", "2"),
        ("threshold cubic.toml --against u", "its own resident"),
        ("threshold cubic.toml --density 1", "--of introduction"),
        ("threshold cubic.toml --of introduction --density 0", "density"),
        ("threshold cubic.toml --of introduction --density nan", "density"),
        ("threshold cubic.toml --of introduction --mode mix", "replace"),
        ("threshold cubic.toml --set a=0.3+0.01*x", "from place to place"),
        ("threshold cubic.toml --set a=0.3+0.1*sin(t)", "depend on t"),
        ("threshold cubic.toml --figure out.doc", "png"),
        ("threshold schreiber --against 2 --set lam=[100,0.5]", "does not persist"),
        ("pinning schreiber --set space=none", "well mixed"),
        ("pinning cubic.toml --set initial.density=[1]", "no front"),
        ("pinning cubic.toml --set m=0", "Nothing moves"),
        ("pinning cubic.toml --set a=0.3+0.1*sin(t)", "depend on t"),
        ("pinning cubic.toml --vary q", "'q'"),
        ("pinning cubic.toml --vary a=0.1", "KEY=LOW:HIGH"),
        ("pinning cubic.toml --vary a=0.4:0.5", "either side of a = 0.3"),
        ("pinning cubic.toml --vary space.size", "not space.size"),
        ("pinning kishi-nakazawa --vary b", "b_1"),
    ],
)
def test_bad_input(run, line, words):
    finished = run(line)
    assert (finished.status, finished.out) == (2, "")
    assert words in finished.err
