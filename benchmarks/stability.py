"""The stability of a pattern on a square, against the run that made it.

Walls with doors divide the square into four rooms, and the workload's two species hold them
crosswise. Exits with 1 if the pattern is not found stable or the peak memory reaches 2 GB.
"""

from __future__ import annotations

import argparse
import sys
import time

import workload
from race import hardware, peak_bytes

MOST_BYTES = 2e9
UNTIL = 200.0
_ROOMS = (
    "min(max(abs(x - 1) > 1/16, abs(abs(y - 1) - 1/2) < 1/32),"
    "    max(abs(y - 1) > 1/16, abs(abs(x - 1) - 1/2) < 1/32))"
)


def simulate(cells: int, until: float):
    import spatialri as sr

    space = sr.Landscape.rectangle(2, cells, habitat=_ROOMS)
    start = ["0.9 * ((x - 1) * (y - 1) > 0)", "0.9 * ((x - 1) * (y - 1) < 0)"]
    return sr.simulate(workload.PLAIN.model(), space, start, until=until, frames=2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=256, help="along each side (default 256)")
    cells = parser.parse_args().cells

    import spatialri as sr

    print(f"{cells} x {cells} cells\n{hardware()}\n")
    simulate(64, 1.0)  # Compiles, outside the times.
    began = time.perf_counter()
    run = simulate(cells, UNTIL)
    running = time.perf_counter() - began
    print("step                        seconds  times the run  peak memory so far, GB")

    def show(step: str, seconds: float) -> None:
        figures = f"{seconds:9.2f}  {seconds / running:13.2f}  {peak_bytes() / 1e9:22.2f}"
        print(f"{step:26}{figures}", flush=True)

    show(f"run to t = {UNTIL:g}", running)
    for step, refine in (("stability on its own grid", False), ("with a second grid", True)):
        began = time.perf_counter()
        answer = sr.patterns.steady(run, refine=refine)
        show(step, time.perf_counter() - began)
    print(f"\n{answer}")
    return int(answer.kind != "stable" or peak_bytes() >= MOST_BYTES)


if __name__ == "__main__":
    sys.exit(main())
