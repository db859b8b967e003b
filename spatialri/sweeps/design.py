"""The points of a sweep: every combination of the listed keys, at every point of a sample."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.model.parameters import as_whole
from spatialri.sweeps.axes import Axis, digest, read_axis, require_size

POINT = "point"
"""The dimension of points that lie on no grid."""


def read_axes(vary: Any) -> list[Axis]:
    if not isinstance(vary, Mapping):
        raise InputError(
            f"vary maps keys to values, such as {{'b': '0.1:0.5:9'}}. It cannot be {quote(vary)}."
        )
    return [read_axis(key, given) for key, given in vary.items()]


@dataclass(frozen=True, eq=False)
class Design:
    """Points are numbered with the last dimension running fastest.

    The axes that are `sampled` hold a value for each place along the dimension POINT.
    """

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, axes: Sequence[Axis], sobol: Any, latin: Any, replicates: int, seed: int) -> Design:
        free = [axis for axis in axes if axis.sampled]
        if sobol is not None and latin is not None:
            raise InputError("Choose either a Sobol sample or a Latin hypercube, not both.")
        size = latin if sobol is None else sobol
        if size is None and free:
            raise InputError(
                f"The range of {free[0].key} has no COUNT. Write START:STOP:COUNT, or sample it "
                "with --sobol N or --latin N, or search it with --precision P."
            )
        if size is not None and not free:
            raise InputError("A sample needs a range without a COUNT, such as b=0.1:0.9.")
        count = 1 if size is None else as_whole("The size of a sample", size, low=1)
        listed = math.prod(len(axis.values) for axis in axes if not axis.sampled)
        require_size(count * listed * replicates, "This sweep")
        shares = iter(_shares(len(free), count, sobol is not None, seed).T if free else ())
        return cls(tuple(_filled(axis, next(shares)) if axis.sampled else axis for axis in axes))

    @property
    def sizes(self) -> dict[str, int]:
        return {_dimension(axis): len(axis.values) for axis in self.axes} or {POINT: 1}

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def places(self, point: int) -> tuple[int, ...]:
        """The index into each axis."""
        found = {}
        for name, size in reversed(self.sizes.items()):
            point, found[name] = divmod(point, size)
        return tuple(found[_dimension(axis)] for axis in self.axes)

    def coordinates(self) -> dict[str, Any]:
        return {
            axis.key: (
                _dimension(axis),
                axis.labels(),
                {"scale": "log" if axis.logarithmic else "linear"},
            )
            for axis in self.axes
        }

    def identity(self) -> dict[str, str]:
        described = {"the varied keys": ", ".join(axis.key for axis in self.axes)}
        for axis in self.axes:
            labels = axis.labels()
            described[f"the range of {axis.key}"] = (
                f"{len(labels)} values, {labels[0]:g} to {labels[-1]:g} ({digest(labels)[:8]})"
                if axis.numeric
                else ", ".join(labels)
            )
        return described


def _dimension(axis: Axis) -> str:
    return POINT if axis.sampled else axis.key


def _shares(keys: int, count: int, sobol: bool, seed: int) -> Any:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return (qmc.Sobol if sobol else qmc.LatinHypercube)(keys, seed=seed).random(count)


def _filled(axis: Axis, shares: Any) -> Axis:
    # So that rounding gives the two ends their full share.
    ends = axis.values + np.array([-0.5, 0.5]) if axis.whole else axis.values
    low, high = np.log(ends) if axis.logarithmic else ends
    values = low + shares * (high - low)
    values = np.clip(np.exp(values) if axis.logarithmic else values, *axis.values)
    return replace(axis, values=np.rint(values).astype(np.int64) if axis.whole else values)
