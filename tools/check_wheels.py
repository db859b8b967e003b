"""Check that `pip install ".[geo,cluster]"` compiles nothing on Windows, macOS and Linux.

pip takes the newest release of a package even if that has no wheel for the computer. So for each
system the requirements in pyproject.toml are resolved twice, with and without insisting on wheels,
and the two must agree. uv does that, because pip resolves only for the computer that it runs on.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tools.check_install import ROOT, Environment, require, requirements, workspace

PYTHONS = ("3.11", "3.12", "3.13", "3.14")


class System(NamedTuple):
    """An `old` one is promised wheels only with `pip install --prefer-binary`."""

    name: str
    platform: str
    macos: str = ""
    pythons: tuple[str, ...] = PYTHONS
    old: bool = False


WINDOWS = System("Windows, x86-64", "x86_64-pc-windows-msvc")
# docs/install.md has this list as a table. Numba has no wheel for Python 3.14 on an Intel Mac.
SYSTEMS = (
    WINDOWS,
    *(System(f"macOS {n}, Apple silicon", "aarch64-apple-darwin", f"{n}.0") for n in (15, 14)),
    *(
        System(f"macOS {n}, Intel", "x86_64-apple-darwin", f"{n}.0", PYTHONS[:3])
        for n in (15, 14, 13)
    ),
    System("macOS 12, Intel", "x86_64-apple-darwin", "12.0", PYTHONS[:3], old=True),
    System("Linux with glibc 2.28, x86-64", "x86_64-manylinux_2_28"),
    System("Linux with glibc 2.28, Arm", "aarch64-manylinux_2_28"),
    System("Linux with glibc 2.17, x86-64", "x86_64-manylinux_2_17", "", PYTHONS[:3], old=True),
)


class Resolver(Environment):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, sys.executable)
        self.install("uv")

    def releases(
        self, wanted: Iterable[str], system: System, python: str, *, wheels_only: bool
    ) -> set[str]:
        """Each package that would be installed, as name==version."""
        command = [self.programs / "uv", "pip", "compile", "-", "--quiet", "--no-header"]
        command += ["--no-annotate", "--python", self.programs / "python"]
        command += ["--python-platform", system.platform, "--python-version", python]
        command += ["--only-binary", ":all:"] if wheels_only else []
        variables = self.variables | {"MACOSX_DEPLOYMENT_TARGET": system.macos}
        text = "\n".join(wanted)
        listed = subprocess.check_output(
            command, input=text, text=True, env=variables, cwd=self.work
        )
        return set(listed.split())


def without_wheels(resolver: Resolver, system: System, python: str) -> set[str]:
    """The releases that pip would compile. An extra can hold others back, so none is tried too."""
    found: set[str] = set()
    for extras in ((), ("geo", "cluster")):
        wanted = requirements(ROOT, extras)
        wheels = resolver.releases(wanted, system, python, wheels_only=True)
        if not system.old:
            found |= resolver.releases(wanted, system, python, wheels_only=False) - wheels
    return found


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    failures = 0
    with workspace() as folder:
        resolver = Resolver(folder / "resolver")
        for system in SYSTEMS:
            for python in system.pythons:
                lacking = sorted(without_wheels(resolver, system, python))
                verdict = f"NO WHEEL for {', '.join(lacking)}" if lacking else "wheels for all"
                flag = ", with --prefer-binary" if system.old else ""
                print(f"{system.name}, Python {python}: {verdict}{flag}", flush=True)
                failures += bool(lacking)
    require(not failures, "pip would compile. Add upper bounds for those systems to pyproject.toml")
    print("\nPassed: wheels.")


if __name__ == "__main__":
    main()
