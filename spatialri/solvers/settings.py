"""The settings of a run: the `[run]` table of a scenario."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number, as_whole, is_list

ENGINES = ("spatialri", "py-pde")
LOST_SHARE = 1e-6
"""By default a species is lost below this share of its own highest density so far."""
_USUAL_DURATION = 100.0
_MOST_FRAMES = 10**7


@dataclass(frozen=True)
class Settings:
    until: float = None  # type: ignore[assignment]
    """The last value of t. Left out, the last time listed in `frames`, or else start + 100."""
    frames: Any = 51
    """How many evenly spaced states are saved, the first and last included; or their times."""
    tolerance: float = 1e-5
    """The error aimed at, relative to each species' highest density."""
    seed: int | None = None
    """Left out, one is drawn and recorded in the result."""
    replicates: int = 1
    engine: str = "spatialri"
    threads: int | None = None
    """Left out, all cores. It never changes the result."""
    extinction_threshold: float | None = None
    """A species is lost if no cell has a higher density. Left out, see LOST_SHARE."""
    overlap_threshold: float = 0.5
    """Species are segregated if their overlap is lower."""
    well_mixed: bool = False
    """Run the scenario's fast-mixing limit instead, from its spatial means."""
    start: float = 0.0
    """The first value of t, such as a year."""

    def __post_init__(self) -> None:
        self._check_times()
        vars(self).update(
            tolerance=as_number("tolerance", self.tolerance, low=1e-12, high=0.1),
            replicates=as_whole("replicates", self.replicates, low=1, high=10**8),
            engine=choose("engine", self.engine, ENGINES),
            overlap_threshold=as_number("overlap_threshold", self.overlap_threshold, high=1.0),
        )
        answers = {"true": True, "false": False, "1": True, "0": False}
        if str(self.well_mixed).lower() not in answers:
            raise InputError(f"well_mixed must be true or false, not {quote(self.well_mixed)}.")
        vars(self)["well_mixed"] = answers[str(self.well_mixed).lower()]
        if self.seed is not None:
            vars(self)["seed"] = as_whole("seed", self.seed, high=2**63 - 1)
        if self.threads is not None:
            vars(self)["threads"] = as_whole("threads", self.threads, low=1, high=1024)
        if self.extinction_threshold is not None:
            threshold = as_number("extinction_threshold", self.extinction_threshold)
            vars(self)["extinction_threshold"] = threshold

    def _check_times(self) -> None:
        start = as_number("start", self.start, low=-math.inf)
        listed = is_list(self.frames) or np.ndim(self.frames) == 1
        frames: Any
        if listed:
            times = {as_number("frames", time, low=-math.inf) for time in as_list(self.frames)}
            if not times:
                raise InputError("frames is an empty list. Give times, or a number of frames.")
            frames = sorted(times)
        else:
            frames = as_whole("frames", self.frames, low=2, high=_MOST_FRAMES)
        if self.until is None:
            until = frames[-1] if listed else start + _USUAL_DURATION
        else:
            until = as_number(
                "until", self.until, low=-math.inf if start else 0, positive=not start
            )
        if until <= start:
            raise InputError(
                f"until = {until:g} must be later than start = {start:g}: it is the last value of "
                "t, and not the length of the run."
            )
        if until - start < 1e-9 * abs(start):
            raise InputError(
                f"A run of length {until - start:g} is lost in the rounding of start = {start:g}. "
                "Count time from a later date."
            )
        for time in (frames[0], frames[-1]) if listed else ():
            if not start <= time <= until:
                raise InputError(
                    f"frames lists the time {time:g}, but the run goes from {start:g} to {until:g}."
                )
        vars(self).update(start=start, until=until, frames=frames)

    @property
    def duration(self) -> float:
        return self.until - self.start

    def frame_times(self, time_kind: str) -> Array:
        """The end is always saved, since the outcome describes it, and so is one earlier time."""
        listed = self.frames if isinstance(self.frames, list) else []
        if time_kind == "generations":
            named = [("until", self.until), ("start", self.start), *(("frames", t) for t in listed)]
            for name, time in named:
                if time != int(time):
                    raise InputError(f"{name} = {time:g} must be a whole number of generations.")
        if listed:
            return np.unique(
                [listed[0] if listed[0] < self.until else self.start, *listed, self.until]
            )
        if time_kind == "continuous":
            return np.linspace(self.start, self.until, self.frames)
        return self.start + np.unique(np.round(np.linspace(0, self.duration, self.frames)))

    def loss_rule(self, whole_individuals: bool) -> tuple[float, float]:
        """A species is lost below a density, or below a share of its highest so far: both."""
        if self.extinction_threshold is not None:
            return self.extinction_threshold, 0.0
        return 0.0, 0.0 if whole_individuals else LOST_SHARE
