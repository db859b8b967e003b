"""The range of densities that a picture covers, on an axis or as strength of colour."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

_NEGLIGIBLE = 1e-200
_LARGEST = 1e200  # Matplotlib's tick locators overflow near the end of the floats
_RUNAWAY = 100


@dataclass(frozen=True)
class Scale:
    """Linear from zero to `top`, or logarithmic from `bottom` where that is positive."""

    top: float
    bottom: float = 0.0

    @classmethod
    def covering(cls, *histories: NDArray[np.float64]) -> Scale:
        """One scale for several histories, each the highest value at successive times.

        It is logarithmic only where runaway growth would flatten both the start and most of
        a run. A decline stays linear, so that extinction looks like extinction.
        """
        peaks = [np.minimum(each[each > _NEGLIGIBLE], _LARGEST) for each in histories]
        peaks = [each for each in peaks if each.size]
        if not peaks:
            return cls(1.0)
        top = float(max(each.max() for each in peaks))
        usual = max(max(each[0], np.sort(each)[(each.size - 1) // 2]) for each in peaks)
        if top <= _RUNAWAY * usual:
            return cls(top)
        start = min(each[0] for each in peaks)
        return cls(top, float(10 ** (np.floor(np.log10(start)) - 1)))

    @property
    def logarithmic(self) -> bool:
        return self.bottom > 0

    def level(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Where the values lie on the scale, from 0 to 1."""
        inside: NDArray[np.float64] = np.clip(values, self.bottom, self.top)
        if self.logarithmic:
            low, high = np.log([self.bottom, self.top])
            inside = (np.log(inside) - low) / (high - low)
        else:
            inside *= 1 / self.top
        return inside

    def apply(self, ax: Axes) -> None:
        """Fix the vertical axis, with room for lines that run along either end."""
        if self.logarithmic:
            ax.set_ylim(self.bottom, 2 * self.top)
            ax.set_yscale("log")
        else:
            ax.set_ylim(-0.02 * self.top, 1.05 * self.top)
