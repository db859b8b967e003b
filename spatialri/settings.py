"""The settings of a run and its noise: the `[run]` and `[noise]` tables of a scenario."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.features import DEMOGRAPHIC_NOISE, ENVIRONMENTAL_NOISE, Feature, used
from spatialri.model.parameters import as_list, as_number, as_whole, is_list
from spatialri.numerics import Array
from spatialri.space.landscape import as_flag

ENGINES = ("spatialri", "py-pde")
LOST_SHARE = 1e-6
"""By default a species is lost below this share of its own highest density so far."""
_USUAL_DURATION = 100.0
_MOST_FRAMES = 10**7
_SHORTEST_RUN = 1e-9
"""Relative to its start."""
TICKS_PER_CORRELATION_TIME = 10
_MATRIX_ROUNDING, _NEGATIVE_EIGENVALUE = 1e-12, -1e-10


@dataclass(frozen=True)
class Settings:
    """The keys of the `[run]` table. Times are in the model's unit."""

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
            well_mixed=as_flag("well_mixed", self.well_mixed),
        )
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
            low = -math.inf if start else 0
            until = as_number("until", self.until, low=low, positive=not start)
        if until <= start:
            raise InputError(
                f"until = {until:g} must be later than start = {start:g}: it is the last value of "
                "t, and not the length of the run."
            )
        if until - start < _SHORTEST_RUN * abs(start):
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
        """The times to save. They include the end, which is judged, and an earlier one."""
        listed = self.frames if isinstance(self.frames, list) else []
        if time_kind == "generations":
            named = [("until", self.until), ("start", self.start), *(("frames", t) for t in listed)]
            for name, time in named:
                if time != int(time):
                    raise InputError(f"{name} = {time:g} must be a whole number of generations.")
        if listed:
            first = listed[0] if listed[0] < self.until else self.start
            return np.unique([first, *listed, self.until])
        if time_kind == "continuous":
            return np.linspace(self.start, self.until, self.frames)
        return self.start + np.unique(np.round(np.linspace(0, self.duration, self.frames)))

    def loss_rule(self, whole_individuals: bool) -> tuple[float, float]:
        """The density, and the share of its highest so far, below which a species is lost."""
        if self.extinction_threshold is not None:
            return self.extinction_threshold, 0.0
        return 0.0, 0.0 if whole_individuals else LOST_SHARE


@dataclass(frozen=True, eq=False)
class Noise:
    """Environmental noise in births, and the demographic noise of whole individuals.

    Environmental noise multiplies births by exp(z), for a stationary normal z with mean 0. In
    generations z is first-order autoregressive. In continuous time it is an Ornstein-Uhlenbeck
    process, sampled exactly ten times per correlation time and held between samples.

    Args:
        sd: The standard deviation of z: one, or one per species.
        correlation: Of z between species: one number, or a matrix.
        autocorrelation: Of z between values one generation or one unit of time apart.
        correlation_time: In units of time, instead of `autocorrelation`, which is then
            exp(-1 / correlation_time). Default: 1 in continuous time, and independent generations.
        length: In the landscape's unit. Places r apart correlate by exp(-r^2 / (2 length^2)).
            Default: z is the same everywhere.
        individuals: Demographic noise: whole individuals, this many per unit of density and area.
    """

    sd: Any = 0.0
    correlation: Any = 0.0
    autocorrelation: float | None = None
    correlation_time: float | None = None
    length: float | None = None
    individuals: float | None = None

    def __post_init__(self) -> None:
        for name in ("correlation_time", "length", "individuals"):
            if vars(self)[name] is not None:
                vars(self)[name] = as_number(name, vars(self)[name], positive=True)
        if self.autocorrelation is not None:
            if self.correlation_time is not None:
                raise InputError("Give either autocorrelation or correlation_time, not both.")
            value = as_number("autocorrelation", self.autocorrelation, low=-1.0, high=1.0)
            vars(self)["autocorrelation"] = value

    @property
    def environmental(self) -> bool:
        return any(as_number("sd", value) > 0 for value in as_list(self.sd))

    @property
    def demographic(self) -> bool:
        return self.individuals is not None

    @property
    def is_on(self) -> bool:
        return self.environmental or self.demographic

    @property
    def features(self) -> frozenset[Feature]:
        return used({ENVIRONMENTAL_NOISE: self.environmental, DEMOGRAPHIC_NOISE: self.demographic})

    def mixing(self, species: int) -> Array:
        """The matrix that turns independent standard normals into each species' z."""
        sd = [as_number("sd", value, high=20.0) for value in as_list(self.sd)]
        if len(sd) != species and np.ndim(self.sd):
            raise InputError(f"sd = {quote(self.sd)} must be one number, or a list of {species}.")
        values, vectors = np.linalg.eigh(self._correlations(species))
        if values[0] < _NEGATIVE_EIGENVALUE:
            raise InputError(
                f"correlation = {quote(self.correlation)} is impossible for {species} species: "
                f"the matrix is not positive semi-definite (it has the eigenvalue {values[0]:.3g})."
            )
        # The symmetric root is unique, so the noise does not depend on the eigenvectors chosen.
        root = vectors * np.sqrt(np.where(values > _MATRIX_ROUNDING, values, 0.0)) @ vectors.T
        return np.asarray(np.reshape(sd, (-1, 1)) * root)

    def _correlations(self, species: int) -> Array:
        given = _as_lists(self.correlation)
        if not is_list(given):
            value = as_number("correlation", given, low=-1.0, high=1.0)
            return np.where(np.eye(species, dtype=bool), 1.0, value)
        named = f"correlation = {quote(given)}"
        if len(given) != species or any(not is_list(row) or len(row) != species for row in given):
            raise InputError(f"{named} must be one number, or a {species} x {species} matrix.")
        most = 1 + _MATRIX_ROUNDING
        entries = [as_number("correlation", v, low=-most, high=most) for row in given for v in row]
        matrix = np.reshape(entries, (species, species))
        if max(abs(matrix - matrix.T).max(), abs(matrix.diagonal() - 1).max()) > _MATRIX_ROUNDING:
            raise InputError(f"{named} must be symmetric, with 1 on the diagonal.")
        return matrix

    def clock(self, time_kind: str) -> tuple[float, float]:
        """The time between samples of z, and the correlation between one and the next."""
        time = self.correlation_time
        if time_kind == "generations":
            return 1.0, math.exp(-1 / time) if time else self.autocorrelation or 0.0
        if self.autocorrelation is not None:
            if not 0 < self.autocorrelation < 1:
                raise InputError(
                    f"autocorrelation = {self.autocorrelation:g} must lie strictly between 0 and 1 "
                    "in continuous time. For fast noise, set a short correlation_time instead."
                )
            time = -1 / math.log(self.autocorrelation)
        return (time or 1.0) / TICKS_PER_CORRELATION_TIME, math.exp(-1 / TICKS_PER_CORRELATION_TIME)


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [_as_lists(inner) for inner in value] if is_list(value) else value
