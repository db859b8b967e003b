"""What `pinning` returns, and its sentences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import xarray as xr

from spatialri.analysis.patterns.results import cells_in_words
from spatialri.analysis.results import OldSpelling, Result
from spatialri.numerics import Array
from spatialri.numerics.richardson import Estimate
from spatialri.wording import listed, paragraph, with_error

PINNED, PASSES, MIXES, NEUTRAL = "pinned", "passes", "mixes", "neutral"
UNSTABLE, SLOW, CYCLING, GRID = "unstable", "slow", "cycling", "grid"

NOISE_LEFT_OUT = "Noise is left out. It can carry a front past a place that holds it."
IN_PIECES = (
    "The habitat has {} pieces that nobody moves between. Those without a front are not judged."
)
CUT_CELLS = (
    "The habitat's outline cuts through cells, so each grid draws it a little differently and the "
    "errors are rougher. Put a neck's sides on cell edges."
)
TOO_COARSE = (
    "The grid of {} is too coarse for this front, and a coarse grid holds fronts by itself. Use at "
    "least {}. This answer is from finer grids."
)
_LOSSES = {
    "fold": "it breaks away",
    "leaves": "it slides off the landscape or fades",
    "instability": "it is no longer steady",
}


@dataclass(frozen=True)
class Depinning:
    """One end of the range of a parameter in which the front is held."""

    value: float | None
    """None if the front is still held where the search ended."""
    error: float | None
    searched_to: float
    reason: str | None = None
    """ "fold": it breaks through. "leaves": it slides off. "instability". """
    on_grid: float | None = None
    """The value on the scenario's own grid, if that is fine enough to have one."""
    free_speed: float | None = None
    """Of the same front on open ground; positive when the first species advances."""
    free_speed_error: float | None = None


@dataclass(frozen=True, eq=False)
class PinningRange:
    """The range of a parameter in which the front is held."""

    lower: Depinning
    upper: Depinning
    positions: xr.DataArray
    """By value of the parameter, front and axis."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pinning(Result):
    """Whether a landscape holds a front, and where."""

    kind: str
    """pinned, cycling, passes, mixes, neutral, unstable, slow, or grid if only the grid holds."""
    on_fine_grids: str
    """The same, but with what really happens in place of "grid"."""
    species: tuple[str, ...]
    pattern: xr.Dataset
    """The last state on the finest grid, laid out like one frame of a result."""
    outline: Array
    """(point, axis): points on its fronts."""
    last_seen: Array
    """(front, axis): the middles of its fronts, whether or not they are held."""
    track: xr.DataArray
    """The middles of the fronts during the run, by time, front and axis."""
    grids: tuple[tuple[tuple[int, ...], str], ...]
    positions: Array | None = None
    """(front, axis): where fronts are held."""
    position_errors: Array | None = None
    rate: Estimate | None = None
    """Of growth of the slowest disturbance of a pinned front; negative."""
    drift: Estimate | None = None
    """The speed of a slow front."""
    winners: tuple[str, ...] = ()
    """Who is left where a front has passed: both species only on separate pieces of habitat."""
    vary: str | None = None
    hold: PinningRange | None = None
    """The depinning points, if a parameter was varied."""

    notes = OldSpelling(tuple)
    json_keys = (
        "kind verdict pinned position error winner on_fine_grids vary positions position_errors "
        "rate=rate.value rate_error=rate.error drift=drift.value drift_error=drift.error "
        "lower=hold.lower upper=hold.upper species grids notes"
    )

    @property
    def pinned(self) -> bool:
        return self.positions is not None

    @property
    def winner(self) -> str | None:
        return self.winners[0] if len(self.winners) == 1 else None

    @property
    def position(self) -> float | None:
        """The x of the first front that is held."""
        return None if self.positions is None else float(self.positions[0, 0])

    @property
    def error(self) -> float | None:
        return None if self.position_errors is None else float(self.position_errors[0, 0])

    def summary(self) -> dict[str, Any]:
        grids = [{"cells": list(cells), "kind": kind} for cells, kind in self.grids]
        return super().summary() | {"grids": grids}

    @property
    def verdict(self) -> str:
        if self.kind != GRID:
            return self._fate()
        cells = cells_in_words(self.grids[0][0])
        return f"Only the coarse grid of {cells} holds the front. On finer ones: {self._fate()}"

    def describe(self) -> str:
        parts = [self.verdict, *self._holding()]
        return "\n".join(paragraph(part, "  " * part.startswith(" ")) for part in parts)

    def _where(self) -> str:
        def coordinate(front: int, axis: int) -> str:
            if self.positions is None or self.position_errors is None:
                return f"{self.last_seen[front, axis]:.4g}"
            return with_error(self.positions[front, axis], self.position_errors[front, axis])

        count, axes = self.last_seen.shape
        places = [
            ", ".join(f"{'xy'[axis]} = {coordinate(front, axis)}" for axis in range(axes))
            for front in range(min(count, 6))
        ]
        return listed(places + [f"{count - 6} more places"] * (count > 6))

    def _fate(self) -> str:
        front = f"The edge of the range of {self.species[0]}"
        if len(self.species) == 2:
            front = f"The front between {listed(self.species)}"
        kind, end = self.on_fine_grids, float(self.track["time"][-1])
        if kind == PINNED and self.rate:
            return (
                f"{front} comes to rest at {self._where()}. Pushed aside, it returns at a rate of "
                f"{with_error(-self.rate.value, self.rate.error)}."
            )
        if kind == PASSES:
            dies = f"{listed(self.species)} {'dies' if len(self.species) == 1 else 'die'} out"
            takes = f"{self.winner} takes all the habitat within its reach"
            outcome = (dies, takes, "each takes separate pieces of habitat")[len(self.winners)]
            return f"{front} does not come to rest: {outcome}."
        drift = f" at a speed of {self.drift}" if self.drift else ""
        return {
            MIXES: f"{front} does not last: the species come to live together throughout.",
            CYCLING: f"{front} stays at {self._where()}, but densities keep changing.",
            UNSTABLE: f"{front} is not pinned. It balances at {self._where()}, where it "
            "began, and the slightest push sends it away.",
            NEUTRAL: f"{front} is not pinned. It stands at {self._where()} only because "
            "nothing pushes it, and would not return if moved. To try a place further off, start "
            "the front there (initial.position).",
            SLOW: f"{front} has not come to rest. At t = {end:.4g} it is at "
            f"{self._where()} and still moves{drift}. To follow it further, raise run.until.",
        }[kind]

    def _holding(self) -> list[str]:
        if self.vary is None:
            return []
        if self.hold is None:
            return [f"No value of {self.vary} was found at which this front is held steady."]
        opening = "It is held" if self.kind == PINNED else "It would be held"
        ends = (("down to", self.hold.lower), ("up to", self.hold.upper))
        lines = [f"{opening} over a range of {self.vary}:", *(self._limit(*end) for end in ends)]
        if any(limit.free_speed is not None for _, limit in ends):
            lines.append(
                "Free speeds are on ground like the landscape's median cell, and positive when "
                f"{self.species[0]} advances."
            )
        return lines

    def _limit(self, way: str, limit: Depinning) -> str:
        if limit.value is None:
            return f"  {way} {limit.searched_to:.4g} at least, where the search ended"
        words = f"  {way} {with_error(limit.value, limit.error or 0.0)}"
        words += f", where {_LOSSES[str(limit.reason)]}"
        if limit.free_speed is None:
            return f"{words}; the free front has no single speed there"
        return f"{words}; free speed {with_error(limit.free_speed, limit.free_speed_error or 0.0)}"
