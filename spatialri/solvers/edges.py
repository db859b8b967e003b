"""What the two ends of an axis do to a dispersal kernel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.space.boundary import FIXED, SIDES
from spatialri.space.landscape import Landscape


class Axis(NamedTuple):
    cells: int
    low: str
    high: str

    @property
    def period(self) -> int | None:
        """The offset that leads back to the same cell; None where an end absorbs."""
        if "absorbing" in (self.low, self.high):
            return None
        return self.cells if self.low == "periodic" else 2 * self.cells

    def part(self, cells: slice) -> Axis:
        """A stretch of the axis. Only an end that it touches brings offspring back into it."""
        touches = (cells.start == 0, cells.stop == self.cells)
        low, high = (
            end if touch and (end != "periodic" or all(touches)) else "absorbing"
            for end, touch in zip((self.low, self.high), touches, strict=True)
        )
        return Axis(cells.stop - cells.start, low, high)

    def folded(self, shares: Array, along: int) -> Array:
        """Shares by offset from 0 up, with offsets that lead to the same cell added together.

        The last of the given shares is all that lands farther out: lost, or spread evenly.
        """
        table, period = np.moveaxis(shares, along, 0), self.period
        near, far = table[:-1], table[-1]
        if period is None:
            near = near[: self.cells * (2 if "reflecting" in (self.low, self.high) else 1)]
        elif 2 * (len(near) - 1) >= period:
            ring = np.zeros((period, *far.shape))
            for first in range(1, len(near), period):
                lap = near[first : first + period]
                ring[: len(lap)] += lap
            ring, offsets = np.roll(ring, 1, axis=0), np.arange(period // 2 + 1)
            own, near = near[0], ring[offsets] + ring[-offsets] + 2 * far / period
            near[0] += own
            if period % 2 == 0:
                near[-1] /= 2  # Half a period to the left and to the right is one place.
        return np.moveaxis(near, 0, along)

    def sources(self, reach: int) -> Any:
        """For each place of the axis padded by `reach`, the cell that it copies, or -1 for none."""
        places = np.arange(-reach, self.cells + reach)
        if self.period is not None:
            places %= self.period
        elif self.low == "reflecting":
            places = np.where(places < 0, -1 - places, places)
        if self.high == "reflecting":
            places = np.where(places >= self.cells, 2 * self.cells - 1 - places, places)
        return np.where((places >= 0) & (places < self.cells), places, -1)


def ends_of(landscape: Landscape, own: Mapping[str, str] | None) -> dict[str, str]:
    """A species' `own` kinds of edge, or else those of all. Nobody crosses at a pole."""
    ends = dict(landscape.boundary if own is None else own)
    if not all(isinstance(kind, str) for kind in ends.values()):
        raise InputError("This needs the same edges for every species, and no fixed density.")
    if landscape.geographic:
        ends |= {side: "reflecting" for side in SIDES["y"] if not landscape.gate(side).any()}
    return ends


def axes_of(landscape: Landscape, ends: Mapping[str, str]) -> list[Axis]:
    """In the order of an array's axes: y, then x. Those that reach a mainland are gone."""
    kinds = {side: "absorbing" if kind == FIXED else kind for side, kind in ends.items()}
    pairs = zip(landscape.cells, SIDES.values(), strict=False)
    return [Axis(cells, kinds[low], kinds[high]) for cells, (low, high) in pairs][::-1]
