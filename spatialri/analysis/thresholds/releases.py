"""Trial releases of a species, each within a distance `reach` of one point or line."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.analysis.fronts.shape import steady_gain
from spatialri.analysis.thresholds.ground import Ground
from spatialri.analysis.thresholds.radial import Radial, local_rates
from spatialri.model.numeric import Array

_MARK, _END = 6, 12
"""Beyond the release, in units of the widest natural length: where it has spread, and the end."""
_MOST_RINGS = 600
_MOST_GENERATIONS = 1000


def _widening(length: float, first: float, widest: float) -> Array:
    """Edges from 0 that cover a length."""
    edges, width = [0.0], first
    while edges[-1] < length * (1 - 1e-9):
        edges.append(edges[-1] + width)
        width = min(1.2 * width, widest)
    return np.array(edges)


class Releases:
    def __init__(self, ground: Ground, density: float, replaces: bool) -> None:
        self.ground = ground
        self.released = ground.vacant.copy()
        self.released[ground.residents] *= not replaces
        self.released[ground.focal] = density
        held = [state[ground.focal] for state in ground.states if state[ground.focal]]
        self.foothold = min(held, default=density) / 2
        """Below any equilibrium of the species, so that every front of it passes this density."""
        self._negligible = np.minimum(1e-7 * ground.levels, 1e-5 * self.foothold)
        self._rim = math.inf
        """A very dense release thins so fast that it is steep over this distance."""
        rates = local_rates(ground.system, self.released[:, None])[:, ground.focal, 0]
        if not ground.generations and rates[3] > 0 and rates[1] - rates[0] > ground.fast:
            self._rim = math.sqrt(rates[3] / (rates[1] - rates[0]))

    def grid(
        self, reach: float, factor: int = 1, *, stretch: float = 1.0, flat: bool = False
    ) -> Radial:
        """Rings with an edge at the rim of the release, each then cut into `factor`."""
        ground = self.ground
        end = 1.3 * reach + _END * ground.wide
        widest = max(ground.fine / (3 if ground.generations else 2), end / _MOST_RINGS)
        narrowest = min(widest, reach / 4, self._rim)
        inside = _widening(reach, narrowest, min(widest, reach / 4))
        outside = _widening(end - reach, narrowest, widest)
        edges = reach * np.concatenate([1 - inside[::-1] / inside[-1], 1 + outside[1:] / reach])
        parts = np.arange((len(edges) - 1) * factor + 1) / factor
        cut = stretch * np.interp(parts, np.arange(len(edges)), edges)
        return ground.radial(cut, lethal=False, flat=flat)

    def fitted(self, grid: Radial, stretch: float) -> Radial:
        """Stretched to keep an edge at the rim. Generations deal with a cut ring exactly."""
        if self.ground.generations:
            return grid
        return self.ground.radial(stretch * grid.rings.edges, lethal=False)

    def duration(self, reach: float) -> float:
        """Time for a release to take its shape, and for a wide one to feel its curvature."""
        ground = self.ground
        duration = max(12 / ground.slow, 0.2 * reach**2 / ground.mobility)
        return float(np.clip(duration, 24, _MOST_GENERATIONS)) if ground.generations else duration

    def course(self, grid: Radial, reach: float, times: Array) -> Array:
        """The species' density, (time, ring)."""
        ground, cover = self.ground, grid.rings.cover(reach)
        everywhere = np.ones_like(cover)
        inside, outside = (np.outer(state, everywhere) for state in (self.released, ground.vacant))
        start = inside * cover + outside * (1 - cover)
        if not ground.generations:
            return grid.course(start, times, self._negligible)[:, ground.focal]
        # The two parts of the ring that the rim cuts breed apart, each at its own density.
        first = grid.next_generation(inside, cover) + grid.next_generation(outside, 1 - cover)
        later = grid.course(first, np.append(0, times[1:] - 1), self._negligible)
        later[0] = start
        return later[:, ground.focal]

    def has_escaped(self, grid: Radial, densities: Array) -> Any:
        far = grid.rings.edges[1:] >= grid.rings.edges[-1] - (_END - _MARK) * self.ground.wide
        return (densities[..., far] > self.foothold).any(axis=-1)

    def spreads(self, grid: Radial, reach: float, duration: float) -> bool:
        """Whether by then it has got far away, or is gaining at a pace that does not slacken."""
        quarter = 2 * math.ceil(duration / 8) if self.ground.generations else duration / 4
        densities = self.course(grid, reach, quarter * np.array([0, 2, 3, 3.5, 4]))
        if self.has_escaped(grid, densities[2:]).any():
            return True
        if densities[-1].max() < 1e-3 * self.foothold:
            return False
        areas, densities = grid.rings.areas, densities[[1, 2, 4]]
        # The total may fall while the range grows, if residents return to the middle.
        for counted in (areas, areas * (1 - grid.rings.cover(reach))):
            earlier, later = np.diff(densities @ counted)
            if later > max(0.9 * earlier, 1e-6 * densities[-1] @ areas):
                return True
        return False

    def gains_steadily(self, reach: float) -> bool:
        """Whether a wide strip keeps gaining, which a neutral species can by the way it moves."""
        grid, quarter = self.grid(reach, flat=True), self.duration(self.ground.wide)
        quarter = math.ceil(quarter) if self.ground.generations else quarter
        totals = self.course(grid, reach, quarter * np.array([0, 1, 2, 4.0])) @ grid.rings.areas
        return steady_gain(totals[1:], 0.05 * self.ground.wide * totals[0] / reach) > 0

    def takes_hold(self) -> bool:
        """Whether the species lasts in the middle of a release too large for its edge to matter."""
        ground = self.ground
        times = np.linspace(0, 4 * self.duration(ground.wide), 17)
        frames = ground.mixed.course(self.released[:, None], times, self._negligible)
        return bool(
            frames[8:, ground.focal].max() > min(self.foothold, frames[0, ground.focal, 0] / 2)
        )
