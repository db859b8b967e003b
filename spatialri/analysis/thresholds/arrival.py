"""The smallest habitat in which a few arrivals multiply."""

from __future__ import annotations

from functools import cache

from scipy.optimize import brentq

from spatialri.analysis.thresholds.answers import ANY, NONE, THRESHOLD, UNKNOWN, Size
from spatialri.analysis.thresholds.ground import Ground
from spatialri.analysis.thresholds.patches import Held, Patches
from spatialri.analysis.thresholds.refinement import Estimate, refined
from spatialri.errors import SimulationError
from spatialri.model.numeric import Array


def size_from_rare(ground: Ground, sizes: Array) -> Size:
    """Where the leading eigenvalue of the rare species, among settled residents, turns positive."""
    coarse = Patches(ground, [], ground.community[1:])
    complete: Held | None = None

    def rate(reach: float, patches: Patches) -> float:
        nonlocal complete
        held = complete and patches.steady(reach, complete.state)
        if not (held and held.state[ground.vacant > 0].any(axis=1).all()):
            held = patches.settle(reach, ground.vacant)
        if held is None or not held.steady:
            raise _CyclingError
        complete = held if held.state[ground.vacant > 0].any(axis=1).all() else None
        return float(patches.radial(reach).rare_rate(held.state, ground.focal) - patches.neutral)

    def root(patches: Patches, low: float, high: float) -> float:
        known = cache(lambda reach: rate(reach, patches))
        for _ in range(6):
            if known(low) <= 0 < known(high):
                return float(brentq(known, low, high, xtol=1e-12 * low, rtol=1e-8))
            low, high = (
                low * (0.9 if known(low) > 0 else 1),
                high * (1.1 if known(high) <= 0 else 1),
            )
        raise SimulationError("The size at which the species grows when rare depends on the grid.")

    try:
        high = next((reach for reach in sizes if rate(reach, coarse) > 0), None)
        if high is None:
            return Size(NONE)
        while rate(high / 2, coarse) > 0:
            high /= 2
            if high < 1e-6 * sizes[0]:
                return Size(ANY)
        rough = root(coarse, high / 2, high)

        def on_grid(factor: int) -> Estimate:
            found = root(coarse.refined(rough, factor), 0.99 * rough, 1.01 * rough)
            return ground.estimate(found, 1e-7)

        return Size(THRESHOLD, refined(on_grid, "The size at which the species grows when rare"))
    except _CyclingError:
        return Size(UNKNOWN)


class _CyclingError(Exception):
    """The residents have no steady state to invade."""
