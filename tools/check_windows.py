"""Install the last commit's wheel for Windows, and use it in a folder whose name is not ASCII.

This needs Linux with micromamba and Wine (on Debian, the packages wine and wine64). It sets up
conda-forge's Python for Windows under Wine, and there runs this file again with --wheels.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tools.check_install import (
    Environment,
    build,
    last_commit,
    require,
    requirements,
    run_main_job,
    workspace,
)
from tools.check_wheels import WINDOWS, Resolver

PYTHON = "3.11"
# Later builds of this package, which typer imports, need a library that Wine 8 lacks.
FOR_OLD_WINE = "pydantic<2.7"
# The code page of Western Europe has the first word's letters, and lacks the second's.
FOLDER = "Müller Łódź"
NOISY_RUN = ("schreiber", "--no-movie", "--set=noise.sd=0.2", "--set=run.seed=1")
NOTEBOOK = """
import numpy as np
import spatialri as sr

first = sr.simulate("dieckmann-allee", until=1, out="a.nc")
second = sr.simulate("dieckmann-allee", until=2, out="a.nc")
for run, until in ((first, 1), (second, 2)):
    assert np.array_equal(run.density, sr.simulate("dieckmann-allee", until=until).density)
"""
KILLED_RUN = """
import os
import spatialri as sr
from spatialri.runs import simulate

simulate.CHECKPOINT_SECONDS = 0
scenario = sr.Scenario.load("schreiber", {"noise.sd": 0.2, "run.seed": 1})
sr.run(scenario, "killed", progress=lambda share: share > 0.5 and os._exit(0))
raise SystemExit("The run was not killed.")
"""
SAME_DENSITIES = """
import spatialri as sr

assert sr.open_result("killed").density.equals(sr.open_result("unbroken").density)
"""


def under_wine(folder: Path) -> None:
    clone = last_commit(folder)
    wheels = shutil.copytree(build(clone, folder / "build").parent, folder / "wheels")
    resolver = Resolver(folder / "resolver")
    wanted = [*requirements(clone, ["geo"]), FOR_OLD_WINE]
    pins = resolver.releases(wanted, WINDOWS, PYTHON, wheels_only=True)
    download = ["download", "--quiet", "--no-deps", "--platform=win_amd64", f"--dest={wheels}"]
    resolver.run("python", "-m", "pip", *download, f"--python-version={PYTHON}", *sorted(pins))
    python = folder / "python"
    create = ["create", "--yes", "--quiet", "--platform=win-64", "--channel=conda-forge"]
    subprocess.run(["micromamba", *create, "--prefix", python, f"python={PYTHON}"], check=True)

    variables = {key: text for key, text in os.environ.items() if not key.startswith(("PY", "PIP"))}
    variables |= {
        "WINEPREFIX": str(folder / "wine"),
        "WINEDEBUG": "-all",
        # Microsoft's own C library, which comes with that Python. Wine's lacks much of its maths.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
        "WINEPATH": f"Z:{python / 'Library' / 'bin'}",
        "LC_ALL": "C.UTF-8",
        "PYTHONIOENCODING": "utf-8",
    }

    def wine(*command: str | Path) -> None:
        # Through pipes, because Python under Wine cannot take over every kind of terminal or file.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(["wine", *command], cwd=clone, env=variables, **pipes) as process:
            for line in process.stdout:
                print(line.decode(errors="replace").rstrip(), flush=True)
        require(process.returncode == 0, f"{command[0]} exited with {process.returncode}")

    try:
        # Told that it is on Windows 7, Python uses pipes in a way that hangs under Wine.
        wine("winecfg", "-v", "win10")
        places = (f"--wheels=Z:{wheels}", f"--keep=Z:{folder / 'windows'}")
        wine(python / "python.exe", "-m", "tools.check_windows", *places)
    finally:
        subprocess.run(["wineserver", "--kill"], env=variables)  # Only that of this prefix.


def on_windows(wheels: Path, folder: Path) -> None:
    user = Environment(folder / FOLDER, sys.executable)
    (wheel,) = wheels.glob("spatialri-*.whl")
    user.install("--no-index", f"--find-links={wheels}", f"{wheel}[geo]")
    run_main_job(user)
    (user.work / "out" / ".lock").touch()  # As a power cut leaves it.
    run_main_job(user)
    user.run("spatialri", "geotiff", "out", "--out", "Łódź.tif")
    as_map = (
        '--set=space.habitat={file="out/result.nc", variable="density", band=1, select={time=0}}'
    )
    user.run("spatialri", "run", "dieckmann-allee", as_map, "--no-movie", "--out=Łódź")
    user.run("spatialri", "sweep", "schreiber", "--vary=b=0.2:0.6:4", "--workers=2", "--out=sweep")
    require((user.work / "sweep" / "report.html").is_file(), "the sweep has no report.html")
    user.run("python", "-c", NOTEBOOK)
    user.run("python", "-c", KILLED_RUN)
    require((user.work / "killed/result.resume/checkpoint.npz").is_file(), "there is no checkpoint")
    user.run("spatialri", "run", *NOISY_RUN, "--out=killed", "--resume")
    user.run("spatialri", "run", *NOISY_RUN, "--out=unbroken")
    user.run("python", "-c", SAME_DENSITIES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="work in this new folder, and leave it there")
    parser.add_argument("--wheels", type=Path, help="on Windows: a folder with all the wheels")
    options = parser.parse_args()
    with workspace(options.keep) as folder:
        if options.wheels:
            on_windows(options.wheels, folder)
            return
        for program in ("wine", "wineserver", "micromamba"):
            require(shutil.which(program), f"cannot find {program}")
        under_wine(folder)
    print("\nPassed: Windows under Wine.")


if __name__ == "__main__":
    main()
