"""What a sweep gains from a second worker, what it costs for each point, and how it grows.

Exits with 1 if two workers are under 1.7 times as fast as one, if the overhead is 10% or more, or
if ten times the points take over 12 times as long or over 25% more of the coordinator's memory.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from race import hardware, peak_bytes

import spatialri as sr
from spatialri.sweeps.design import Case
from spatialri.sweeps.job import Job, Task


def scenario(until: int) -> sr.Scenario:
    """A wide zone of overlap that keeps widening, so that a point's time follows `until`."""
    changes = {"space.size": [4.0 * until + 100], "space.cells": [8 * until + 200]}
    return sr.Scenario.load("schreiber", changes | {"run.until": until, "initial.position": 0.501})


def values(points: int) -> list[float]:
    return np.linspace(0.2, 0.3, points).tolist()


def bare_loop(case: sr.Scenario, points: int) -> float:
    """The same runs with no folder, pool or table."""
    job, began = Job((case,), 1, False, {}, True), time.perf_counter()
    for b in values(points):
        job(Task(0, 0, Case(0, {"b": b})))
    return time.perf_counter() - began


def by_hand(case: sr.Scenario, points: int) -> float:
    began = time.perf_counter()
    for b in values(points):
        for well_mixed in (False, True):
            sr.simulate(sr.Scenario.load(case, {"b": b}), well_mixed=well_mixed)
    return time.perf_counter() - began


def lasting(seconds: float) -> sr.Scenario:
    """A scenario whose two runs take about this long together."""
    until = 200
    bare_loop(scenario(until), 1)
    for _ in range(4):
        until = max(10, round(until * (seconds / (bare_loop(scenario(until), 2) / 2)) ** 0.6))
    return scenario(until)


def swept(case: sr.Scenario, points: int, workers: int) -> tuple[float, float]:
    """Seconds in all, with files and diagram, and seconds from the first point to the last."""
    moments = []

    def note(done: int, total: int) -> None:
        moments[1:] = [time.perf_counter()] * (1 if moments else 2)

    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        result = sr.sweep(case, {"b": values(points)}, out=out, workers=workers, progress=note)
        whole = time.perf_counter() - began
    assert (result.error == "").all()
    return whole, moments[-1] - moments[0]


def in_new_process(points: int) -> dict:
    return json.loads(subprocess.check_output([sys.executable, __file__, f"--child={points}"]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on numbers of points")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        case = sr.Scenario.load("schreiber", {"space": "none", "run.until": 20})
        whole, running = swept(case, options.child, workers=2)
        megabytes = peak_bytes() / 1e6
        print(json.dumps({"whole": whole, "running": running, "megabytes": megabytes}))
        return 0

    def scaled(points: int) -> int:
        return max(2, round(points * options.scale))

    print(f"{hardware()}\n")
    swept(scenario(10), 2, workers=1)  # Imports and compiles.
    case, points = lasting(min(1.0, 10 * options.scale)), scaled(60)
    one, two = (swept(case, points, workers)[0] for workers in (1, 2))
    print(f"{points} points of {one / points:.2f} s: one worker {one:.1f} s, two {two:.1f} s")
    print(f"  speed-up, with start-up and files: {one / two:.2f}")

    case, points = lasting(0.05), scaled(600)
    bare, whole, plain = bare_loop(case, points), swept(case, points, 1)[0], by_hand(case, points)
    print(
        f"{points} points of {1e3 * bare / points:.0f} ms: bare {bare:.1f} s, swept {whole:.1f} s"
    )
    print(f"  overhead, with files: {whole / bare - 1:.1%}; a loop over simulate: {plain:.1f} s")

    print("points  in all, s  running, s  ms a point  coordinator's peak, MB")
    sizes = [scaled(1000), scaled(10_000)]
    small, large = found = [in_new_process(points) for points in sizes]
    for points, each in zip(sizes, found, strict=True):
        print(
            f"{points:6}  {each['whole']:9.1f}  {each['running']:10.1f}  "
            f"{1e3 * each['running'] / points:10.2f}  {each['megabytes']:22.0f}"
        )
    linear = large["running"] <= 1.2 * small["running"] * sizes[1] / sizes[0]
    flat = large["megabytes"] <= 1.25 * small["megabytes"]
    return 0 if one / two >= 1.7 and whole < 1.1 * bare and linear and flat else 1


if __name__ == "__main__":
    sys.exit(main())
