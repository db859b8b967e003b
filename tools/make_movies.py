"""Make the movies in movies/ again: all of them, or those of the scenarios named."""

from __future__ import annotations

import inspect
import runpy
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]


def filmed() -> dict[str, Callable[..., object]]:
    """The `main` of each scenario that makes a movie, by name."""
    scripts = sorted((ROOT / "scenarios").glob("*.py"))
    mains = {script.stem: runpy.run_path(str(script))["main"] for script in scripts}
    return {name: main for name, main in mains.items() if _takes_movie(main)}


def _takes_movie(main: Callable[..., object]) -> bool:
    return "movie" in inspect.signature(main).parameters


def make(name: str, main: Callable[..., object]) -> None:
    print(f"\n{name}", flush=True)
    (ROOT / "movies").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), movie=True)
        shutil.copyfile(Path(folder) / f"{name}.mp4", ROOT / "movies" / f"{name}.mp4")
    plt.close("all")


if __name__ == "__main__":
    scenarios = filmed()
    names = sys.argv[1:] or list(scenarios)
    if unknown := [name for name in names if name not in scenarios]:
        sys.exit(f"No scenario makes a movie {unknown[0]!r}. Choose from: {', '.join(scenarios)}.")
    for name in names:
        make(name, scenarios[name])
