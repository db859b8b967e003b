import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

SCENARIOS = Path(__file__).parents[2] / "scenarios"


@pytest.fixture
def scenario(tmp_path, monkeypatch, capsys):
    """Run a script's `main` away from the checkout. `printed` then holds its words."""
    monkeypatch.chdir(tmp_path)

    def run(name, **size):
        answer = runpy.run_path(str(SCENARIOS / f"{name}.py"))["main"](tmp_path / "out", **size)
        run.printed = capsys.readouterr().out
        assert run.printed.strip()
        assert plt.imread(tmp_path / "out" / f"{name}.png").std() > 0
        return answer

    yield run
    plt.close("all")
