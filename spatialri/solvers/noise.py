"""Environmental and demographic noise, as a user describes them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.features import DEMOGRAPHIC_NOISE, ENVIRONMENTAL_NOISE, Feature, used
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number, is_list

TICKS_PER_CORRELATION_TIME = 10
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Noise:
    """Environmental noise multiplies births by exp(z), for a stationary normal z with mean 0.

    In generations z is first-order autoregressive. In continuous time it is an Ornstein-Uhlenbeck
    process, sampled exactly ten times per correlation time and held between samples.
    """

    sd: Any = 0.0
    """The standard deviation of z: one, or one per species."""
    correlation: Any = 0.0
    """Between species: one number, or a matrix."""
    autocorrelation: float | None = None
    """Between values one generation or one unit of time apart."""
    correlation_time: float | None = None
    """Instead of `autocorrelation`, which is then exp(-1 / correlation_time). Default: 1 in
    continuous time, and independent generations."""
    length: float | None = None
    """Places r apart correlate by exp(-r^2 / (2 length^2)). Default: the same everywhere."""
    individuals: float | None = None
    """Demographic noise: whole individuals, this many per unit of density and area."""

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
    def features(self) -> frozenset[Feature]:
        return used({ENVIRONMENTAL_NOISE: self.environmental, DEMOGRAPHIC_NOISE: self.demographic})

    def mixing(self, species: int) -> Array:
        """The matrix that turns independent standard normals into each species' z."""
        sd = [as_number("sd", value, high=20.0) for value in as_list(self.sd)]
        if len(sd) != species and is_list(_as_lists(self.sd)):
            raise InputError(f"sd = {quote(self.sd)} must be one number, or a list of {species}.")
        values, vectors = np.linalg.eigh(self._correlations(species))
        if values[0] < -1e-10:
            raise InputError(
                f"correlation = {quote(self.correlation)} is impossible for {species} species: "
                f"the matrix is not positive semi-definite (it has the eigenvalue {values[0]:.3g})."
            )
        # The symmetric root is unique, so the noise does not depend on the eigenvectors chosen.
        root = vectors * np.sqrt(np.where(values > 1e-12, values, 0.0)) @ vectors.T
        return np.asarray(np.reshape(sd, (-1, 1)) * root)

    def _correlations(self, species: int) -> Array:
        given = _as_lists(self.correlation)
        if not is_list(given):
            value = as_number("correlation", given, low=-1.0, high=1.0)
            return np.where(np.eye(species, dtype=bool), 1.0, value)
        named = f"correlation = {quote(given)}"
        if len(given) != species or any(not is_list(row) or len(row) != species for row in given):
            raise InputError(f"{named} must be one number, or a {species} x {species} matrix.")
        most = 1 + _ROUNDING
        entries = [as_number("correlation", v, low=-most, high=most) for row in given for v in row]
        matrix = np.reshape(entries, (species, species))
        if max(abs(matrix - matrix.T).max(), abs(matrix.diagonal() - 1).max()) > _ROUNDING:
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
