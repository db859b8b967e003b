"""How time and memory grow up to ten million cells.

Run as a script, this is the process whose memory is measured.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from race import Line, Side, in_turns, peak_bytes
from workload import PLAIN

SMALL, LARGE, TOLERANCE, ALLOWANCE = 1024, 3240, 1e-2, 400e6


def scaling(repeats: int) -> Iterator[Line]:
    def side(cells: int) -> Side:
        return Side(
            f"{cells} x {cells}",
            lambda: (PLAIN.simulate(cells, TOLERANCE).stepping_seconds, np.nan),
        )

    small, large = side(SMALL), side(LARGE)
    seconds = in_turns(f"Time at {large.name}", [small, large], repeats)[0]
    yield Line(f"Time at {large.name}", small.name, seconds[1] / seconds[0], 13, at_most=True)


def memory(repeats: int) -> Iterator[Line]:
    """The start, which the caller holds, counts as one of the copies."""
    for frames in (2, 12):
        peak = float(subprocess.check_output([sys.executable, __file__, str(frames)]))
        work = f"Peak memory less 400 MB at {LARGE} x {LARGE}, {frames} frames"
        print(f"\n{work}\n  {peak / 1e9:.2f} GB in all", flush=True)
        copies = (peak - ALLOWANCE) / (2 * 8 * LARGE**2)
        yield Line(work, "the state's size", np.array([copies]), 12, at_most=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        PLAIN.simulate(LARGE, TOLERANCE, frames=int(sys.argv[1]), out=Path(folder, "result.nc"))
    print(peak_bytes())
