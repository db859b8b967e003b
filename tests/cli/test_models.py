import subprocess
import sys
from pathlib import Path

import pytest

import spatialri as sr


def test_models_lists_every_model_and_term(command):
    status, out, err = command("models")
    listed = {line.split()[0] for line in out.splitlines() if line.startswith("  ")}
    assert (status, err) == (0, "")
    assert "Args:" not in out and out.count("\n\n") == 1  # A line for each.
    assert listed >= {*sr.catalogue.names(), *(getattr(sr.terms, n).kind for n in sr.terms.__all__)}


@pytest.mark.slow
@pytest.mark.parametrize("name", sr.catalogue.names())
def test_models_shows_equations_parameters_citation_and_sets(command, name):
    status, out, _ = command("models", name)
    entry = sr.catalogue.describe(name)
    assert status == 0
    for part in ("B_1 = ", "D_2 = ", entry.citation, entry.shows, *entry.parameter_sets):
        assert part in out
    assert all(f"\n  {key} " in out for key in sr.catalogue.get(name).parameters)


@pytest.mark.slow
@pytest.mark.parametrize("name", sr.catalogue.names())
def test_new_gives_the_default_scenario(command, name):
    status, out, _ = command("new", name)
    Path("new.toml").write_text(out, encoding="utf-8")
    assert status == 0
    assert sr.Scenario.load("new.toml").tables() == sr.Scenario.load(name).tables()


def test_every_commented_key_of_new_works(command):
    lines = command("new", "schreiber").out.partition("[model]\n")[2].splitlines()
    switched_on = [
        line.removeprefix("# ") if " = " in line or "# [" in line else line for line in lines
    ]
    Path("all.toml").write_text("\n".join(["[model]", *switched_on]), encoding="utf-8")
    scenario = sr.Scenario.load("all.toml")
    assert [term.kind for term in scenario.model.terms[-2:]] == ["local_mate_competition", "trait"]
    assert (scenario.noise.sd, scenario.run.replicates) == (0.2, 100)


def test_new_never_overwrites(command):
    assert command("new", "schreiber", "--out", "mine.toml").status == 0
    status, _, err = command("new", "dieckmann-allee", "--out", "mine.toml")
    assert (status, "exists" in err) == (2, True)
    assert sr.Scenario.load("mine.toml").model.name == "schreiber"


@pytest.mark.slow
def test_help_models_and_new_import_no_solver():
    script = """
import contextlib, sys
from spatialri.cli import main
for arguments in (["--help"], ["models"], ["models", "schreiber"], ["new", "schreiber"]):
    sys.argv[1:] = arguments
    with contextlib.suppress(SystemExit):
        main()
print("imported:", sorted({"numba", "pde", "matplotlib"} & set(sys.modules)))
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert all(part in out for part in ("Usage", "B_1", "[model]", "imported: []"))
