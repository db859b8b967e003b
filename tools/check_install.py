"""Install the last commit as users will, each time into a new environment outside the checkout.

wheel   A wheel built from the source distribution, without extras: the main commands
git     An install from a git URL, without extras: the main commands
oldest  Every dependency at its lower bound, on the first Python: commands and a sample of tests
newest  Every dependency at its latest, on the last Python: commands and the same sample
"""

from __future__ import annotations

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECKS = ("wheel", "git", "oldest", "newest")
TESTED_EXTRAS = ("geo", "cluster", "docs", "dev")
# The tests that lean hardest on other packages.
SAMPLE = (
    "tests/cli/test_bad_input.py",
    "tests/cli/test_models.py",
    "tests/io",
    "tests/model/test_display.py",
    "tests/model/test_formula.py",
    "tests/plotting/movie/test_movies.py",
    "tests/plotting/test_notebook.py",
    "tests/engine/dispersal/test_dispersal.py",
    "tests/engine/stochastic/test_normals.py",
    "tests/engine/pypde/test_engine.py",
    "tests/engine/pypde/test_equation.py",
    "tests/engine/pypde/test_fields.py",
    "tests/stored",
    "tests/sweeps/test_workers.py",
    "tests/test_docs.py::test_the_site_builds_strictly_and_loads_nothing_from_outside",
)
ISLAND = "ncols 40\nnrows 8\nxllcorner 0\nyllcorner 0\ncellsize 0.025\n" + 8 * (
    "-9999 " + "1 " * 38 + "-9999\n"
)


class Environment:
    """A virtual environment with an empty working folder and an empty cache of compiled code."""

    def __init__(self, folder: Path, python: str) -> None:
        print(f"\n== {folder.name}: {python}", flush=True)
        subprocess.run([python, "-m", "venv", folder / "venv"], check=True)
        self.programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
        self.work = folder / "work"
        self.work.mkdir()
        self.variables = {
            key: text for key, text in os.environ.items() if not key.startswith("PYTHON")
        }
        self.variables["SPATIALRI_CACHE_DIR"] = str(folder / "cache")

    def run(self, program: str, *arguments: str | Path, cwd: Path | None = None) -> None:
        print("$", program, *arguments, flush=True)
        command = [self.programs / program, *arguments]
        subprocess.run(command, cwd=cwd or self.work, env=self.variables, check=True)

    def install(self, *requirements: str | Path) -> None:
        self.run("python", "-m", "pip", "install", "--quiet", "--no-compile", *requirements)


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"Failed: {failure}")


@contextmanager
def workspace(keep: Path | None = None) -> Iterator[Path]:
    """A folder for a check, which ends with one line if a command in it fails."""
    require(not (keep and keep.exists()), f"{keep} exists already")
    with tempfile.TemporaryDirectory() as temporary:
        try:
            yield Path(keep or temporary).resolve()
        except subprocess.CalledProcessError as error:
            sys.exit(f"Failed: {' '.join(map(str, error.cmd))} exited with {error.returncode}")


def last_commit(folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "clone"], check=True)
    return folder / "clone"


def build(clone: Path, folder: Path) -> Path:
    """The wheel, once it and the source distribution are seen to hold every file they should."""
    builder = Environment(folder, sys.executable)
    builder.install("build")
    builder.run("python", "-m", "build", "--quiet", "--outdir", builder.work, clone)
    (source,), (wheel,) = builder.work.glob("*.tar.gz"), builder.work.glob("*.whl")
    listed = subprocess.check_output(["git", "ls-files"], cwd=clone, text=True).splitlines()
    tracked = {name for name in listed if not name.startswith(".")}
    with tarfile.open(source) as archive:
        missing = tracked - {name.partition("/")[2] for name in archive.getnames()}
    require(not missing, f"{source.name} lacks {sorted(missing)}")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    differing = packed ^ {name for name in tracked if name.startswith("spatialri/")}
    require(not differing, f"{wheel.name} and the package differ in {sorted(differing)}")
    return wheel


def requirements(root: Path, extras: Iterable[str]) -> list[str]:
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    optional = [one for name in extras for one in project["optional-dependencies"][name]]
    return [one for one in project["dependencies"] + optional if not one.startswith("spatialri")]


def lower_bounds(clone: Path) -> list[str]:
    pins = []
    for requirement in requirements(clone, TESTED_EXTRAS):
        if ";" not in requirement:  # Those with a marker are for Windows or macOS.
            bound = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
            require(bound, f"{requirement} has no lower bound")
            pins.append(f"{bound[1]}=={bound[2]}")
    return pins


def run_main_job(user: Environment) -> None:
    (user.work / "island.asc").write_text(ISLAND)
    on_island = ("--set", "space.habitat=island.asc", "--set", "initial.position=0.61")
    user.run("spatialri", "compare", "dieckmann-allee", *on_island, "--out", "out")
    out = user.work / "out"
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    outcomes = summary["spatial"]["outcome"], summary["well_mixed"]["outcome"]
    require(outcomes == ("segregated", "exclusion"), f"the outcomes are {outcomes}")
    for name in ("result.nc", "well_mixed.nc", "overview.png", "movie.mp4", "report.html"):
        require((out / name).is_file() and (out / name).stat().st_size, f"there is no {name}")


def run_other_commands(user: Environment) -> None:
    user.run("spatialri", "new", "schreiber", "--out", "mine.toml")
    user.run("spatialri", "equilibria", "mine.toml", "--figure", "equilibria.png")
    user.run("spatialri", "theory", "mine.toml", "--figure", "theory.png")
    user.run("spatialri", "front", "kishi-nakazawa", "--set", "b_2=0.15", "--figure", "front.png")
    user.run("spatialri", "steady", "dieckmann-allee", "--figure", "steady.png")
    user.run("spatialri", "threshold", "dieckmann-allee", "--figure", "threshold.png")
    user.run("spatialri", "sweep", "mine.toml", "--vary", "b=0.2:0.6:3", "--out", "sweep")
    require((user.work / "sweep" / "report.html").is_file(), "the sweep has no report.html")


def run_sample(user: Environment, clone: Path) -> None:
    # Without the package's source, the tests can import only what was installed.
    copy = user.work / "tests"
    shutil.copytree(clone, copy, ignore=shutil.ignore_patterns("spatialri", "*.egg-info", ".git"))
    user.run("python", "-m", "pytest", "-q", *SAMPLE, cwd=copy)


def check(names: list[str], pythons: list[str], folder: Path) -> None:
    clone = last_commit(folder)
    wheel = build(clone, folder / "build")
    for name, source in (("wheel", wheel), ("git", f"git+{clone.as_uri()}")):
        for number, python in enumerate(pythons if name in names else [], 1):
            user = Environment(folder / f"{name}-{number}", python)
            user.install(source)
            run_main_job(user)
    for name, python, pins in (
        ("oldest", pythons[0], lower_bounds(clone)),
        ("newest", pythons[-1], []),
    ):
        if name in names:
            user = Environment(folder / name, python)
            user.install(f"{wheel}[{','.join(TESTED_EXTRAS)}]", *pins)
            run_main_job(user)
            run_other_commands(user)
            run_sample(user, clone)
    print(f"\nPassed: {', '.join(names)}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checks", nargs="*", help="by default all four")
    parser.add_argument(
        "--python",
        action="append",
        help="may be repeated, the oldest first; by default python3.11 and python3.13",
    )
    parser.add_argument("--keep", type=Path, help="work in this new folder, and leave it there")
    options = parser.parse_args()
    pythons = options.python or ["python3.11", "python3.13"]
    if unknown := set(options.checks) - set(CHECKS):
        parser.error(f"unknown check {min(unknown)!r}; choose from {', '.join(CHECKS)}")
    if absent := [python for python in pythons if not shutil.which(python)]:
        parser.error(f"cannot find {absent[0]}; give each Python with --python")
    with workspace(options.keep) as folder:
        check(options.checks or list(CHECKS), pythons, folder)


if __name__ == "__main__":
    main()
