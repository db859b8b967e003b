"""The settings of a run: the `[run]` table of a scenario."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number, as_whole

ENGINES = ("spatialri", "py-pde")


@dataclass(frozen=True)
class Settings:
    until: float = 100.0
    """The end of the run, in the model's time or in generations."""
    frames: int = 51
    """Evenly spaced saved states, the first and last included."""
    tolerance: float = 1e-5
    """The error aimed at, relative to each species' highest density."""
    seed: int | None = None
    """Left out, one is drawn and recorded in the result."""
    replicates: int = 1
    engine: str = "spatialri"
    threads: int | None = None
    """Left out, all cores. It never changes the result."""
    extinction_threshold: float | None = None
    """A species is lost if no cell has a higher density. See `threshold`."""
    overlap_threshold: float = 0.5
    """Species are segregated if their overlap is lower."""
    well_mixed: bool = False
    """Run the scenario's fast-mixing limit instead, from its spatial means."""

    def __post_init__(self) -> None:
        vars(self).update(
            until=as_number("until", self.until, positive=True),
            frames=as_whole("frames", self.frames, low=2, high=10**7),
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

    def frame_times(self, time_kind: str) -> Array:
        if time_kind == "continuous":
            return np.linspace(0, self.until, self.frames)
        if self.until != int(self.until):
            raise InputError(f"until = {self.until:g} must be a whole number of generations.")
        return np.unique(np.round(np.linspace(0, self.until, self.frames)))

    def threshold(self, highest_start: float, whole_individuals: bool) -> float:
        """By default 1e-6, less if all starting densities are below 1, and 0 for individuals."""
        if self.extinction_threshold is not None:
            return self.extinction_threshold
        return 0.0 if whole_individuals else 1e-6 * min(1.0, highest_start)
