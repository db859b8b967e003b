"""Time spatialri's engine beside py-pde's Numba backend, in turns, at the same largest error.

py-pde gets the stepper and step that meet the error in the fewest evaluations. Its equation is
written in two ways, each on its faster number of threads. Exits with 1 if a side misses the error.
"""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import native_pypde
import numba
import numpy as np
import pde
import workload

ALLOWED_ERROR = 1e-3
ROW = "{:23}{:9}{:18}{:27}{:10}{}"


class Side(NamedTuple):
    name: str
    threads: int
    start_up_seconds: float
    turn: Callable[[], tuple[float, float]]
    """One run's seconds of stepping, and its largest error."""


def best_setting(steppers: list[str]) -> native_pypde.Setting:
    print(f"\npy-pde's steppers: the fewest evaluations for an error of {ALLOWED_ERROR:g}")
    fewest, best = np.inf, None
    for name in steppers:
        evaluations, setting = native_pypde.cheapest(name, ALLOWED_ERROR, budget=fewest)
        print(f"  {name:22}{evaluations if setting else f'more than {fewest}'}", flush=True)
        if setting:
            fewest, best = evaluations, setting
    return best or sys.exit("No stepper meets the error.")


def their_side(form: str, setting: native_pypde.Setting, cells: int) -> Side:
    compiled = native_pypde.Compiled(form, setting, cells)
    trials = {n: compiled.run(n)[0] for n in {1, numba.config.NUMBA_NUM_THREADS}}
    threads = min(trials, key=trials.get)
    return Side(
        f"py-pde, {form}", threads, compiled.start_up_seconds, partial(compiled.run, threads)
    )


def our_side(cells: int, tolerance: float) -> Side:
    def turn() -> tuple[float, float]:
        run = workload.simulate(cells, tolerance)
        return run.attrs["stepping_seconds"], workload.largest_error(run.density[-1].values)

    began = time.perf_counter()
    stepping = workload.simulate(cells, tolerance).attrs["stepping_seconds"]
    start_up = time.perf_counter() - began - stepping
    return Side("spatialri", numba.config.NUMBA_NUM_THREADS, start_up, turn)


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def main() -> int:
    parser = workload.arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="turns for each side (default 5)")
    steppers = list(native_pypde.STEPPERS)
    parser.add_argument("--steppers", nargs="+", choices=steppers, default=steppers)
    options = parser.parse_args()
    cells, tolerance = options.cells, options.tolerance
    print(f"{cells} x {cells} cells until t = {workload.UNTIL:g}\n{workload.hardware()}")

    pde.config["backend.numba.multithreading"] = "always"
    setting = best_setting(options.steppers)
    print(f"\nspatialri: tolerance {tolerance:g}\npy-pde:    {setting}\n", flush=True)
    sides = [our_side(cells, tolerance)]
    sides += [their_side(form, setting, cells) for form in native_pypde.FORMS]
    turns = [[side.turn() for side in sides] for _ in range(options.repeats)]
    seconds, errors = np.transpose(turns)

    print(ROW.format("", "threads", "cold start-up, s", "stepping, s", "error", "ratio"))
    for side, own, error in zip(sides, seconds, errors.max(axis=1), strict=True):
        ratio = "1" if side is sides[0] else spread(own / seconds[0])
        figures = f"{side.start_up_seconds:.1f}", spread(own), f"{error:.2e}", ratio
        print(ROW.format(side.name, str(side.threads), *figures))
    print(f"\nMedians and ranges of {len(turns)} turns. The ratio is of stepping times in a turn.")
    if (errors <= ALLOWED_ERROR).all():
        return 0
    print(f"The ratios do not count: an error is above {ALLOWED_ERROR:g}.", file=sys.stderr)
    return 1


if __name__ == "__main__":
    # py-pde keeps no compiled code, so spatialri starts without any too.
    with tempfile.TemporaryDirectory() as os.environ["SPATIALRI_CACHE_DIR"]:
        sys.exit(main())
