"""What a mask costs in stepping time, against the plain rectangle.

"framed" is that rectangle inside a barrier, so it shows the cost of masking alone. "coast" is an
archipelago, and "lethal" the same in lethal ground. Their solutions differ from the rectangle's,
and in continuous time need more steps.
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import workload
from race import hardware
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
        "continuous time": (
            workload.PLAIN.model(),
            {"until": workload.UNTIL, "tolerance": tolerance},
        ),
        "whole individuals": (workload.PLAIN.model(), {"until": 0.1, "noise": whole}),
        "generations, Gaussian": (seasonal, {"until": 50}),
        "generations, exponential": (seasonal.replace(kernel="exponential"), {"until": 10}),
    }


def grounds(cells: int) -> dict[str, tuple[sr.Landscape, np.ndarray]]:
    """Each landscape with its start."""
    start = workload.PLAIN.start(cells)
    plain = sr.Landscape.rectangle(cells / workload.CELLS_PER_UNIT, cells)
    coast = plain.replace(habitat=archipelago(cells))
    framed = sr.Landscape.rectangle(
        (cells + 2) / workload.CELLS_PER_UNIT, cells + 2, habitat=np.pad(plain.mask, 1)
    )
    return {
        "plain": (plain, start),
        "framed": (framed, np.pad(start, ((0, 0), (1, 1), (1, 1)))),
        "coast": (coast, start),
        "lethal": (coast.replace(outside="lethal"), start),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=512, help="along each side (default 512)")
    parser.add_argument("--tolerance", type=float, default=1e-5, help="(default 1e-5)")
    parser.add_argument("--repeats", type=int, default=3, help="the best is kept (default 3)")
    options = parser.parse_args()
    print(hardware())
    print(f"{'':24}{'side':>6}" + "".join(f"{name:>10}" for name in grounds(8)))
    for name, (model, run) in cases(options.tolerance).items():
        cells = options.cells // 8 if "noise" in run else options.cells  # Draws are far slower.
        seconds = [
            [
                sr.simulate(model, *ground, frames=2, seed=1, **run).stepping_seconds
                for ground in grounds(cells).values()
            ]
            for _ in range(options.repeats)
        ]
        base, *others = np.min(seconds, axis=0)
        ratios = (f"{each / base:7.2f} x{'*' if each > TARGET * base else ' '}" for each in others)
        print(f"{name:24}{cells:6}{base:8.3f} s {''.join(ratios)}", flush=True)
    print(f"* over the target of {TARGET} times the plain rectangle")


if __name__ == "__main__":
    main()
