"""Bad input gets one message that quotes it, exit status 2, and no compilation or output."""

from pathlib import Path

import pytest

from spatialri.engine.simulation import Simulation

pytestmark = pytest.mark.slow

NAMED = '[model]\nname = "kishi-nakazawa"\n'
TYPED = '[model]\nspecies = ["u", "v"]\n'
LINE = "[space]\nsize = [1]\ncells = [10]\n"


@pytest.fixture
def refusal(command, monkeypatch):
    monkeypatch.setattr(
        Simulation, "_stepper", lambda *_: pytest.fail("It got as far as compiling.")
    )

    def message(*arguments):
        status, out, err = command(*arguments)
        assert (status, out) == (2, "")
        assert err.startswith("Error: ") and err.count("Error") == 1 and "Warning" not in err
        assert not Path("out").exists()
        return err

    return message


@pytest.mark.parametrize("verb", ["run", "models", "new"])
def test_a_misspelt_model(refusal, verb):
    assert "'dieckman-alee'. Did you mean 'dieckmann-allee'?" in refusal(verb, "dieckman-alee")


@pytest.mark.parametrize(
    ("name", "change", "parts"),
    [
        ("dieckmann-mobility", "treshold=1", ["'treshold'", "mean 'threshold'"]),
        ("schreiber", "m=120", ["'m'", "movement is set by sigma,"]),
        ("dieckmann-allee", "sigma_2=1", ["'sigma_2'", "movement is set by m,"]),
        ("schreiber", "sigma=120m", ["sigma = '120m'", "bare number in the map's unit"]),
        ("schreiber", "space.size=1.5 km", ["'1.5 km'", "bare number in the map's unit"]),
        ("schreiber", "space.cellsize=100", ["'cellsize'", "space.size", "spacing=100}"]),
        ("schreiber", "space.spacing=100", ["'spacing'", "space.size", "spacing=100}"]),
        ("dieckmann-allee", "run.untill=1", ["'untill'", "mean 'until'"]),
        ("dieckmann-allee", "until=1", ["'until'", "--set run.until="]),
        ("dieckmann-allee", "spcae.cells=1", ["'spcae.cells'", "write space.cells"]),
        ("dieckmann-allee", "mobility.mm=1", ["'mobility.mm'", "mean 'mobility.m'"]),
        ("dieckmann-allee", "model.movement=fikian", ["'fikian'", "mean 'fickian'"]),
        ("dieckmann-allee", "space.boundary=periodc", ["'periodc'", "mean 'periodic'"]),
        ("dieckmann-allee", "initial.kind=randm", ["'randm'", "mean 'random'"]),
        ("dieckmann-allee", "initial.radius=1", ["'radius'", "kind 'contact'"]),
        ("dieckmann-allee", "run.until", ["KEY=VALUE", "'run.until'"]),
        ("dieckmann-allee", "run=5", ["[run] must be a table"]),
        ("dieckmann-allee", "m=-0.1", ["mobility", "-0.1"]),
        ("dieckmann-allee", "m=x - 0.5", ["mobility", "in part of the habitat"]),
        ("dieckmann-allee", "m=nan", ["mobility", "nan"]),
        ("dieckmann-allee", "K=inf", ["carrying capacity", "inf"]),
        ("dieckmann-allee", "K=0", ["carrying capacity", "positive"]),
        ("dieckmann-allee", "K=1 + y", ["a line has no y"]),
        ("dieckmann-allee", "b=[1,2,3]", ["b = [1, 2, 3]", "list of 2"]),
        ("dieckmann-allee", "b=1,2", ["'1,2'", "lists as [1, 2]"]),
        ("dieckmann-allee", "b=true", ["b must be a number"]),
        ("dieckmann-allee", "b=open('f')", ["open('f')", "not allowed"]),
        ("dieckmann-allee", "initial.density=[-1, 1]", ["density", "-1"]),
        ("dieckmann-allee", "initial.density=[nan, 1]", ["density", "nan"]),
        ("dieckmann-allee", "initial.density=[x - 0.5, 1]", ["density", "zero or positive"]),
        ("dieckmann-allee", "initial.density=[1, 1, 1]", ["density = [1, 1, 1]", "list of 2"]),
        ("dieckmann-allee", "space.size=[1, 1]", ["size", "cells", "two for a rectangle"]),
        ("dieckmann-allee", "space.cells=10.5", ["cells", "10.5"]),
        ("dieckmann-allee", "model.kernel=gaussian", ["kernel needs", "generations"]),
        (
            "dieckmann-allee",
            "model.terms=frequency_interferense",
            ["mean 'frequency_interference'"],
        ),
        ("kishi-nakazawa", "alpha=[1, 2]", ["alpha = [1, 2]", "2 x 2 matrix"]),
        ("kishi-nakazawa", "alpha=[[1, 2], [3]]", ["alpha = [[1, 2], [3]]", "2 x 2 matrix"]),
        ("kishi-nakazawa", "model.parameter_set=fig4c", ["'fig4c'", "fig4a, fig4b"]),
        ("consumer-resource", "model.terms=adaptation_load", ["adaptation_load", "crowding"]),
        ("iritani-noriyuki", "q=1.2", ["q (", "between 0 and 1", "1.2"]),
        ("iritani-noriyuki", "p_12=-0.1", ["p_12 (", "between 0 and 1", "-0.1"]),
        ("schreiber", "survival=1.5", ["survival", "between 0 and 1", "1.5"]),
        ("schreiber", "sigma=-1", ["sigma", "-1"]),
        ("schreiber", "run.until=10.5", ["10.5", "whole number of generations"]),
        ("schreiber", "model.kernel=gausian", ["'gausian'", "mean 'gaussian'"]),
        ("schreiber", "model.movement=departure", ["movement needs", "kernel"]),
        ("schreiber", "noise.correlation=-1.5", ["correlation", "-1.5"]),
        ("schreiber", "noise.correlation=[[1, 0, 0]]", ["correlation", "2 x 2 matrix"]),
    ],
)
def test_a_bad_change(refusal, name, change, parts):
    message = refusal("run", name, "--set", change)
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("", ["needs a [model] table"]),
        ("[model]", ["needs a name"]),
        ("[model]\nname = schreiber", ["not valid TOML", "name = schreiber"]),
        ('[modle]\nname = "schreiber"', ["'modle'", "mean 'model'"]),
        (NAMED + "b = 0.1", ["'b'", "under [model.parameters]"]),
        (NAMED + "until = 5", ["'until'", "belongs in [run]"]),
        (NAMED + 'birth = "1"', ["both a name and birth"]),
        (NAMED + "[model.parameters]\nalfa = 1", ["'alfa'", "mean 'alpha'"]),
        (NAMED + '[model.parameters]\nmovement = "departure"', ["belongs in [model]"]),
        (NAMED + "[model.parameters]\nb = 2020-01-01", ["b must be a number"]),
        (NAMED + "[[model.terms]]\ne = 1", ["needs the key 'kind'"]),
        (NAMED + '[[model.terms]]\nkind = "escape"\nsteep = 1', ["'steep'", "mean 'steepness'"]),
        (NAMED + '[[model.terms]]\nkind = "escape"\nself = 1', ["'self'"]),
        (
            NAMED + '[model.parameters]\nb = 1\n[[model.terms]]\nkind = "density_interference"',
            ["frequency_interference.b or density_interference.b"],
        ),
        (NAMED + "[space]\nsize = [1]", ["needs size and cells"]),
        (NAMED + '[space]\nhabitat = "map.asc"', ["map.asc", "no such file"]),
        (NAMED + '[initial]\nkind = "file"\npath = "a.nc"', ["a.nc", "no such file"]),
        (TYPED + 'birth = ["u", "v", "u"]', ["birth = ['u', 'v', 'u']", "2 species"]),
        (TYPED + 'birth = "u.__class__"', ["'u.__class__'", "not allowed"]),
        (TYPED + 'birth = "rate"\n[model.parameters]\nrtae = 1', ["'rate'", "mean 'rtae'"]),
        (TYPED + "birth = 1\nmobility = [-1, 1]", ["mobility", "-1"]),
        (TYPED + 'birth = 1\nmobility = "u - 5"\n' + LINE, ["mobility of 'u'", "negative"]),
        (TYPED + "birth = 1\n" + LINE, ["'u' needs a mobility"]),
        (TYPED + 'birth = "sqrt(-1 - u)"', ["birth rate of 'u'", "nan"]),
        (
            TYPED + 'time = "generations"\nbirth = 1\n[model.parameters]\nsigam = 1',
            ["'sigam'", "mean 'sigma'"],
        ),
        (
            '[model]\nname = "schreiber"\nspecies = 3\n[noise]\nsd = 0.1\ncorrelation = -0.9',
            ["correlation = -0.9", "not positive semi-definite"],
        ),
    ],
)
def test_a_bad_file(refusal, text, parts):
    Path("bad.toml").write_text(text, encoding="utf-8")
    message = refusal("run", "bad.toml")
    assert all(part in message for part in parts), message


def test_a_file_that_is_missing_or_not_text(refusal):
    Path("picture.toml").write_bytes(b"\x89PNG\r\n\x1a\n\0\0")
    assert "Cannot read missing.toml" in refusal("run", "missing.toml")
    assert "picture.toml is not a text file" in refusal("run", "picture.toml")


@pytest.mark.parametrize(
    ("first", "words"),
    [
        ("becomes = {b = 0.7, c = 0.6}", "add up to 1.3"),
        ("becomes = {b = 0.3, c = 0.3}\ndeath = 0.5", "add up to 1.1"),
        ("becomes = {b = 0.3, c = 0.3}\nmobility = 1", "nobody else moves"),
        ("becomes = {b = 0.3, cc = 0.3}", "Did you mean 'c'"),
        ("becomes = {b = 0.3}", "Nothing enters the stage 'c'"),
        ('becomes = {b = 0.3, c = 0.3}\n[[model.terms]]\nkind = "death"\nstage = "bb"', "mean 'b'"),
    ],
)
def test_a_life_cycle(refusal, first, words):
    rest = "[model.stages.b]\noffspring = {a = 2}\n[model.stages.c]\n"
    Path("bad.toml").write_text(f'{TYPED}time = "generations"\n[model.stages.a]\n{first}\n{rest}')
    assert words in refusal("run", "bad.toml", "--out", "out")
