"""Time `front` on each catalogue model against one run of the model's default scenario on a line.

Both are timed in a warm process, after a first call that compiles or imports what it needs.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial

from race import hardware

import spatialri as sr


def best_seconds(task: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="catalogue models (default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="the best is shown (default 3)")
    options = parser.parse_args()
    print(f"{hardware()}\n")
    print(
        f"{'model':32}{'kind':12}{'method':17}{'front, s':>9}{'cells':>7}{'run, s':>9}{'runs':>7}"
    )
    for name in options.names or sr.catalogue.names():
        scenario = sr.Scenario.load(name)
        tasks = [partial(sr.front, scenario), partial(sr.simulate, scenario)]
        found, _ = (task() for task in tasks)
        front, run = (best_seconds(task, options.repeats) for task in tasks)
        method = found.fronts[0].method if found.fronts else ""
        figures = f"{front:9.3f}{scenario.space.mask.size:7}{run:9.3f}{front / run:7.1f}"
        print(f"{name:32}{found.kind:12}{method:17}{figures}", flush=True)


if __name__ == "__main__":
    main()
