"""A model's well-mixed dynamics over a range of one parameter."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from spatialri.analysis.phase.dynamics import Dynamics
from spatialri.errors import InputError, quote
from spatialri.io.scenario import Scenario
from spatialri.model.parameters import as_number


class Family:
    """Call it with a share of the range. A range of more than two decades is spread in logs."""

    def __init__(self, scenario: Scenario, parameter: str, start: Any, stop: Any) -> None:
        if not isinstance(parameter, str):
            raise InputError(f"Name the parameter to vary, such as 'b', not {quote(parameter)}.")
        ends = (
            as_number(f"An end of the range of {parameter}", v, low=-np.inf) for v in (start, stop)
        )
        self.low, self.high = sorted(ends)
        if self.low == self.high:
            raise InputError(f"The range of {parameter} starts and stops at {self.low:g}.")
        self.scenario, self.parameter = scenario, parameter
        self.logarithmic = self.high > 100 * self.low > 0
        self.first, last = self._built(self.low), self._built(self.high)
        before, after = self.first.system, last.system
        self.varied = [s for s, value in before.constants.items() if after.constants[s] != value]
        maps = self.first.mixture.maps
        self.in_maps = any(not np.array_equal(before.maps[s], after.maps[s]) for s in maps)
        settling = [before.variables[index].mobility for index in self.first.mixture.uneven]
        if not (self.in_maps or any(f.has(*self.varied) for f in (*last.rates, *settling))):
            raise InputError(
                f"{parameter} has no effect on the well-mixed model, so its equilibria do not "
                "change. Vary a parameter of births or deaths."
            )
        self._cached = lru_cache(maxsize=16)(self._at)

    def value(self, share: Any) -> Any:
        share = np.clip(share, 0, 1)
        if self.logarithmic:
            return np.minimum(self.low * (self.high / self.low) ** share, self.high)
        return np.minimum(self.low + share * (self.high - self.low), self.high)

    def __call__(self, share: float) -> Dynamics:
        return self._cached(share)

    def _at(self, share: float) -> Dynamics:
        value = float(self.value(share))
        if self.in_maps:
            return self._built(value)
        return self.first.with_constants(dict.fromkeys(self.varied, value))

    def _built(self, value: float) -> Dynamics:
        model = self.scenario.model.with_parameters({self.parameter: value})
        return Dynamics(model, self.scenario.space)
