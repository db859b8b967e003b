"""What a ragged habitat costs, against the plain rectangle with the same cells.

The target is at most 1.5 times the stepping time. The exit status is 1 if a case misses it.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import workload
from scipy import ndimage

import spatialri as sr

TARGET = 1.5


def archipelago(cells: int) -> np.ndarray:
    """Land on 60% of the cells, with bays, lakes and islets at every scale."""
    noise = np.random.default_rng(1).standard_normal((cells, cells))
    heights = sum(ndimage.gaussian_filter(noise, scale) * scale**1.5 for scale in (1, 4, 16))
    return heights > np.quantile(heights, 0.4)


def cases(tolerance: float) -> dict[str, tuple[sr.Model, dict[str, Any]]]:
    seasonal = sr.catalogue.get("schreiber", sigma=2 / workload.CELLS_PER_UNIT)
    whole = sr.Noise(individuals=100 * workload.CELLS_PER_UNIT**2)
    return {
        "continuous time": (workload.model(), {"until": workload.UNTIL, "tolerance": tolerance}),
        "whole individuals": (workload.model(), {"until": 0.1, "noise": whole}),
        "generations, Gaussian": (seasonal, {"until": 50}),
        "generations, exponential": (seasonal.replace(kernel="exponential"), {"until": 10}),
    }


def main() -> int:
    parser = workload.arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the best is kept (default 3)")
    options = parser.parse_args()
    cells, start = options.cells, workload.start(options.cells)
    plain = sr.Landscape.rectangle(cells / workload.CELLS_PER_UNIT, cells)
    masked = plain.replace(habitat=archipelago(cells))
    spaces = [plain, masked, masked.replace(outside="lethal")]
    print(
        f"{workload.hardware()}\n{cells} x {cells} cells, {masked.regions.max()} pieces of habitat"
    )
    print(f"{'':26}{'plain':>9}{'barrier':>10}{'lethal':>10}")
    worst = 0.0
    for name, (model, run) in cases(options.tolerance).items():
        seconds = [
            [sr.simulate(model, s, start, frames=2, seed=1, **run).stepping_seconds for s in spaces]
            for _ in range(options.repeats)
        ]
        base, *others = np.min(seconds, axis=0)
        worst = max(worst, max(others) / base)
        print(f"{name:26}{base:7.3f} s" + "".join(f"{each / base:8.2f} x" for each in others))
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
