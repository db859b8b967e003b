"""The commands and their figures."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spatialri as sr
from tests.analysis.phase.models import rosenzweig_macarthur, typed
from tests.cli.conftest import command  # noqa: F401


@pytest.fixture
def run(command):  # noqa: F811
    return command


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("name", sr.catalogue.names())
def test_every_catalogue_model_has_its_equilibria_as_json(run, name):
    finished = run("equilibria", name, "--json")
    values = json.loads(finished.out)
    assert finished.status == 0 and values["equilibria"][0]["density"] == [0, 0]
    assert all(len(e["density"]) == 2 and type(e["stable"]) is bool for e in values["equilibria"])
    assert values["complete"] == (name not in ("dieckmann-neutral", "dieckmann-mobility"))


def test_a_typed_in_file(run, tmp_path):
    (tmp_path / "mine.toml").write_text(
        '[model]\nspecies = ["u", "v"]\nbirth = ["u / (u + b*v)", "v / (v + b*u)"]\n'
        'death = ["0.1 + u + 0.7*v", "0.1 + v + 0.7*u"]\n[model.parameters]\nb = 0.5\n'
    )
    last = json.loads(run("equilibria", "mine.toml", "--json").out)["equilibria"][-1]
    assert last["density"] == pytest.approx([1 / 3, 1 / 3]) and not last["stable"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "key", "phrase"),
    [
        ("basins schreiber --samples 50 --upper 100,100", "basins", "both species at (65.83"),
        ("bifurcation dieckmann-mortality --vary K=1:2", "regimes", "1 to 2 species 1 alone"),
        ("fate schreiber --start 5,95", "kind", "species 2 alone"),
        ("minimum-frequency schreiber --species 2", "frequency", "species 2 persists from"),
    ],
)
def test_sentences_and_json(run, arguments, key, phrase):
    assert phrase in " ".join(run(*arguments.split()).out.split())
    assert json.loads(run(*arguments.split(), "--json").out)[key]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("bifurcation schreiber --vary b", "KEY=LOW:HIGH"),
        ("bifurcation schreiber --vary b=1:1", "starts and stops"),
        ("bifurcation schreiber --vary b=-1:1", "-1"),
        ("bifurcation schreiber --vary bee=0:1", "'bee'"),
        ("bifurcation schreiber --vary sigma=1:2", "no effect"),
        ("basins schreiber --upper 1,2,3", "one each"),
        ("basins schreiber --samples 0", "samples"),
        ("fate schreiber --start 1", "each of the 2 species"),
        ("fate schreiber --start 1,-2", "-2"),
        ("minimum-frequency schreiber --species wolf", "species 1"),
        ("equilibria schreiber --figure a.doc", "png"),
    ],
)
def test_bad_input_is_named(run, arguments, phrase):
    finished = run(*arguments.split())
    assert finished.status == 2 and phrase in finished.err and not finished.out


@pytest.mark.slow
def test_a_portrait_is_saved(run, tmp_path):
    assert run("equilibria", "schreiber", "--figure", "plane.png").status == 0
    assert plt.imread(tmp_path / "plane.png").std() > 0.05


def test_a_portrait_fills_stable_points_and_leaves_the_others_open(ax):
    sr.plot.phase_portrait(sr.equilibria(typed(["u"], ["0.16 + u^2"])), ax)
    points = {round(p.get_xdata()[0], 9): p.get_mfc() for p in ax.lines if p.get_marker() == "o"}
    assert points == {0: "black", 0.2: "white", 0.8: "black"}


@pytest.mark.slow
def test_a_portrait_holds_the_whole_cycle(ax):
    model = rosenzweig_macarthur(4)
    sr.plot.phase_portrait(sr.equilibria(model), ax)
    assert ax.get_ylim()[1] > sr.phase.fate(model, start=[1, 1]).attractor[1].max()


@pytest.mark.slow
def test_a_diagram_is_bold_only_where_stable(ax):
    sr.plot.bifurcation(sr.phase.bifurcation(typed(["u"], ["d + u^2"], d=0.1), "d", 0.2, 0.3), ax)
    bold = np.concatenate([line.get_ydata() for line in ax.lines if line.get_linewidth() > 3])
    assert np.nanmin(bold) == pytest.approx(0.5, abs=1e-5) and ax.get_xlabel() == "d"


def test_a_fate_shows_the_approach_of_every_variable(ax):
    sr.plot.fate(sr.phase.fate("consumer-resource", start=[0.1, 0.5]), ax)
    ends = [line.get_ydata()[-1] for line in ax.lines]
    assert ends == pytest.approx([26 / 69, 26 / 69, 10 / 23, 10 / 23], abs=2e-3)
