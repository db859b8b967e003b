"""Time several sides in turns, and report ratios within each turn."""

from __future__ import annotations

import os
import platform
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Side(NamedTuple):
    name: str
    turn: Callable[[], tuple[float, float]]
    """One run's seconds, and its largest error, or NaN where there is none to measure."""
    start_up_seconds: float = np.nan


class Line(NamedTuple):
    """Of the table. `aim` is the ratio to reach, or with `at_most` the one not to pass."""

    work: str
    beside: str
    ratios: np.ndarray
    aim: float | None
    at_most: bool = False
    counts: bool = True
    """False if a side missed the error allowed."""

    @property
    def holds(self) -> bool:
        ratio = np.median(self.ratios)
        return self.counts and (
            self.aim is None or (ratio <= self.aim if self.at_most else ratio >= self.aim)
        )

    def __str__(self) -> str:
        aim = "" if self.aim is None else f"{'at most ' * self.at_most}{self.aim:g}"
        fault = "" if self.holds else "missed" if self.counts else "an error is too large"
        verdict = ", ".join(filter(None, (aim, fault)))
        return f"| {self.work} | {self.beside} | {spread(self.ratios)} | {verdict} |"


def spread(values: np.ndarray) -> str:
    middle = f"{np.median(values):.3g}"
    return f"{middle} ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else middle


def timed(work: Callable) -> tuple[float, object]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def in_turns(work: str, sides: list[Side], repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """The seconds (side, turn), and each side's largest error."""
    print(f"\n{work}", flush=True)
    seconds, errors = np.transpose([[side.turn() for side in sides] for _ in range(repeats)])
    for side, own, error in zip(sides, seconds, errors.max(axis=1), strict=True):
        notes = [f"{spread(own)} s"]
        notes += [f"error {error:.2e}"] * (not np.isnan(error))
        notes += [f"start-up {side.start_up_seconds:.1f} s"] * (not np.isnan(side.start_up_seconds))
        print(f"  {side.name}: {', '.join(notes)}", flush=True)
    return seconds, errors.max(axis=1)


def race(
    work: str, ours: Side, peers: dict[Side, float | None], repeats: int, allowed: float = np.inf
) -> list[Line]:
    """`peers` gives the ratio aimed at beside each."""
    seconds, errors = in_turns(work, [ours, *peers], repeats)
    too_large = errors > allowed
    return [
        Line(work, peer.name, own / seconds[0], aim, counts=not (too_large[0] or missed))
        for (peer, aim), own, missed in zip(peers.items(), seconds[1:], too_large[1:], strict=True)
    ]


def loosest(
    error_at: Callable[[float], float], allowed: float, tight: float, loose: float
) -> float:
    """The largest tolerance or step that meets the error, to 2%, by bisection."""
    if error_at(loose) <= allowed:
        return loose
    while loose > 1.02 * tight:
        middle = (tight * loose) ** 0.5
        tight, loose = (middle, loose) if error_at(middle) <= allowed else (tight, middle)
    return tight


def peak_bytes() -> float:
    """On Linux `getrusage` would count the parent's peak too."""
    import resource

    if (status := Path("/proc/self/status")).exists():
        return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def hardware() -> str:
    import numba

    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    load = f", load {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    wanted = ("numpy", "scipy", "numba", "py-pde")
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in wanted)
    return (
        f"{processor}, {numba.config.NUMBA_NUM_THREADS} threads{load}; {platform.system()}, "
        f"Python {platform.python_version()}, {packages}"
    )
