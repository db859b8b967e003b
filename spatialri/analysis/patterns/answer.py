"""The answer about a steady pattern, and its sentences."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from spatialri.analysis.answer import Answer
from spatialri.analysis.fronts.results import with_error
from spatialri.analysis.patterns.refinement import cells_in_words
from spatialri.model.numeric import Array

_LEFT_OUT = {
    "translation": "Sliding the pattern round the periodic landscape changes nothing, and is left "
    "out of the verdict.",
    "conserved total": "A total is conserved; the verdict is for disturbances that keep it.",
}


@dataclass(frozen=True, eq=False, repr=False)
class SteadyPattern(Answer):
    """A steady pattern, and whether it lasts."""

    kind: str
    """"stable", "unstable", "metastable", "neutral", or "transient" if it is not steady."""
    pattern: xr.Dataset
    """Like one frame of a result. If transient, the state that was asked about."""
    state: Array
    """The same as (variable, row, column), with 0 outside the habitat."""
    origin: str
    reason: str
    """The kind of the deciding disturbance, or why the pattern is transient."""
    rate: float | None = None
    """Of the fastest-growing disturbance, on the finest grid. None if its sign is unknown."""
    error: float | None = None
    """Of `rate`, or without one a bound on its size."""
    time_scale: float | None = None
    time_scale_is_bound: bool = False
    period: float | None = None
    drift: float | None = None
    """The fastest change of a density, as a share of its peak per unit of time."""
    drift_error: float | None = None
    distance: float | None = None
    """From the state asked about to the steady one, as a share of the peak density."""
    eigenvalues: Any = field(default_factory=lambda: np.zeros(0, dtype=complex))
    """On the scenario's own grid. In generations, multipliers."""
    eigenvalue_kinds: tuple[str, ...] = ()
    rounding: Array = field(default_factory=lambda: np.zeros(0))
    disturbance: xr.Dataset | None = None
    """The shape of the deciding one."""
    neutral: tuple[str, ...] = ()
    grids: tuple[tuple[tuple[int, ...], float | None], ...] = ()
    """The cells and the rate of each grid that was tried."""
    grid_matters: bool = False
    other: SteadyPattern | None = None
    """The state that Newton's method found instead."""

    @property
    def generations(self) -> bool:
        return bool(self.pattern.attrs["time_kind"] == "generations")

    def summary(self) -> dict[str, Any]:
        plain = (
            *("kind", "reason", "rate", "error", "time_scale", "time_scale_is_bound", "period"),
            *("drift", "drift_error", "distance", "grid_matters"),
        )
        modes = zip(self.eigenvalues, self.rounding, self.eigenvalue_kinds, strict=True)
        return {
            **{name: getattr(self, name) for name in plain},
            "species": self.pattern["species"].values.tolist(),
            "mean_density": self.pattern["mean_density"].values.tolist(),
            "segregation": float(self.pattern["segregation"]),
            "overlap": float(self.pattern["overlap"]),
            "multipliers" if self.generations else "eigenvalues": [
                {"real": self._kept(value, rounding), "imaginary": value.imag}
                | {"rounding": rounding, "kind": kind}
                for value, rounding, kind in modes
            ],
            "grids": [{"cells": list(cells), "rate": rate} for cells, rate in self.grids],
            "other": self.other and self.other.summary(),
        }

    def _kept(self, value: complex, rounding: float) -> float:
        """Without a sign that is only rounding."""
        neutral = float(self.generations)
        return value.real if abs(value.real - neutral) > rounding else neutral

    def __str__(self) -> str:
        if self.kind == "transient":
            return "\n".join(self._transient())
        lines = [
            f"{self.kind.capitalize()}. {self._meaning()}",
            f"The pattern: {self.description()}. It differs from {self.origin} by "
            f"{self.distance:.1g} of the peak density.",
            *(_LEFT_OUT[kind] for kind in self.neutral),
            self._grids(),
        ]
        return "\n".join(lines).rstrip()

    def description(self) -> str:
        density = self.pattern["density"]
        cells = [dim for dim in density.dims if dim != "species"]
        if not density.max():
            return "no species is left"
        means = zip(density["species"].values, self.pattern["mean_density"].values, strict=True)
        words = "mean densities " + ", ".join(f"{mean:.5g} ({name})" for name, mean in means)
        if (density.max(cells) - density.min(cells) <= 1e-7 * density.max(cells)).all():
            return f"uniform, with {words}"
        if int((density.max(cells) > 0).sum()) < 2:
            return words
        return f"segregation {float(self.pattern['segregation']):.4f}, {words}"

    @property
    def _per(self) -> str:
        return "per generation" if self.generations else "per unit of time"

    @property
    def _time(self) -> str:
        return f"{self.time_scale:.3g} {'generations' if self.generations else 'units of time'}"

    def _meaning(self) -> str:
        if self.error is None and self.kind == "stable":
            return "Every small disturbance is gone after one generation."
        if self.error is None:
            return f"An {self.reason} grows without limit per head while rare, so it has no rate."
        if self.kind == "neutral":
            cause = (
                f"An {self.reason} neither grows nor fades while rare"
                if self.reason.startswith("invasion")
                else "It is one of a line of steady states, so a change in the species' totals "
                "or proportions is neither undone nor magnified"
            )
            return f"{cause} (the rate is 0 to within {self.error:.1g}). Nothing else grows."
        if self.drift:
            bound = "at least" if self.time_scale_is_bound else "about"
            trend = "" if self.rate is None else f" The drift {self._change('speeds up', 'slows')}."
            return (
                "The pattern is not quite steady: densities drift by up to "
                f"{with_error(self.drift, self.drift_error or 0)} of their peak {self._per}. It "
                f"stays much as it is for {bound} {self._time}.{trend}"
            )
        if self.rate is None:
            return (
                f"The slowest disturbance changes at a rate below {self.error:.1g} {self._per}, "
                "too small to tell from zero, so its sign is unknown. The pattern lasts for at "
                f"least {self._time}."
            )
        what = f"an {self.reason}" if self.reason.startswith("invasion") else "one disturbance"
        cycle = f", with swings of period {self.period:.4g}" if self.period else ""
        change = f"{self._change('grows', 'fades')}, by a factor of e in {self._time}{cycle}."
        return {
            "stable": f"Every small disturbance fades, so the pattern lasts. The slowest {change}",
            "unstable": f"The pattern does not last: {what} {change}",
            "metastable": f"The pattern lasts very long, but not for ever: {what} {change}",
        }[self.kind]

    def _change(self, rises: str, falls: str) -> str:
        rate = self.rate or 0.0
        verb = rises if rate > 0 else falls
        return f"{verb} at the rate {with_error(abs(rate), self.error or 0)} {self._per}"

    def _grids(self) -> str:
        if not self.grids:
            return ""
        if len(self.grids) == 1:
            return "The grid was not refined, so the error is that of rounding alone."
        rates = ", ".join(
            f"{'0 to rounding' if rate is None else f'{rate:.4g}'} on {cells_in_words(cells)}"
            for cells, rate in self.grids
        )
        return f"Leading rate by grid: {rates}."

    def _transient(self) -> list[str]:
        opening = f"Transient. No steady pattern was found near {self.origin}"
        if self.drift is None:
            finest = cells_in_words(self.grids[-1][0])
            return [
                f"{opening}, except one that the grid holds in place: it is steady on {finest}, "
                "and not on cells half as wide. Run it on a finer grid."
            ]
        lines = [
            f"{opening} ({self.description()}), where densities still change by up to "
            f"{self.drift:.2g} of their peak {self._per}."
        ]
        if self.other is None:
            return [*lines, "It keeps its form but moves on. See `spatialri front` for its speed."]
        return [
            *lines,
            f"Newton's method leads to another state, {self.distance:.2g} of the peak density "
            f"away: {self.other.description()}. That one is {self.other.kind} on this grid. "
            "Run for longer (run.until) to see where the pattern goes.",
        ]
