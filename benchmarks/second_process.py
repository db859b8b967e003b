"""Run the workload in new processes that share a cache, which is empty at first.

Start-up is all of a process's time but the stepping: Python, imports, compiling or loading, and
making the result. Exits with 1 if a later process compiles anything or gets another result.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time

import workload


def report(cells: int, tolerance: float) -> None:
    from spatialri.solvers import cache

    run = workload.simulate(cells, tolerance)
    result = hashlib.sha256(run.density.values.tobytes()).hexdigest()
    stepping = run.attrs["stepping_seconds"]
    print(json.dumps({"compiled": cache.compilations, "stepping": stepping, "result": result}))


def in_new_process(cache: str) -> dict:
    began = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, __file__, *sys.argv[1:], "--child"],
        env=os.environ | {"SPATIALRI_CACHE_DIR": cache},
    )
    seconds, found = time.perf_counter() - began, json.loads(printed)
    return found | {"start-up": seconds - found["stepping"]}


def main() -> int:
    parser = workload.arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="warm processes (default 3)")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        report(options.cells, options.tolerance)
        return 0

    print(f"{options.cells} x {options.cells} cells\n{workload.hardware()}\n")
    print("cache  functions compiled  start-up, s  stepping, s")
    runs = []
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", *["warm"] * options.repeats):
            runs.append(run := in_new_process(cache))
            figures = f"{len(run['compiled']):18}  {run['start-up']:11.2f}  {run['stepping']:11.3f}"
            print(f"{state:7}{figures}", flush=True)
    cold, *warm = runs
    faults = [f"A warm process compiled {name}." for run in warm for name in run["compiled"]]
    if not cold["compiled"]:
        faults.append("The cold process compiled nothing, so the count means nothing.")
    if any(run["result"] != cold["result"] for run in warm):
        faults.append("A warm process got another result.")
    print("\n" + ("\n".join(faults) or "Warm processes compiled nothing and got the same bits."))
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
