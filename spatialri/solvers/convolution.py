"""Convolve non-negative densities without inventing any where none can arrive.

Both methods take an array that is already padded by the kernel's reach, and return its interior.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled

_CHUNK = 512
_LAYER = 1e-4
_LAYERS = 16
_TRUSTED = 1e-7


def direct(padded: Array, weights: Array, axis: int) -> Array:
    """Sums along one axis, which are exact in the relative sense however small the result."""
    reach, source = len(weights) // 2, np.ascontiguousarray(padded)
    stride = math.prod(source.shape[axis + 1 :])
    blocks = source.reshape(math.prod(source.shape[:axis]), source.shape[axis] * stride)
    result = np.empty((len(blocks), blocks.shape[1] - 2 * reach * stride))
    _direct(blocks, np.array(weights[reach:]), stride, result)
    return result.reshape(
        *source.shape[:axis], source.shape[axis] - 2 * reach, *source.shape[axis + 1 :]
    )


@compiled
def _direct(blocks: Array, half: Array, stride: int, result: Array) -> None:
    length, reach = result.shape[1], len(half) - 1
    for block in range(len(blocks)):
        for first in range(0, length, _CHUNK):
            out = result[block, first : first + _CHUNK]
            middle = first + reach * stride
            source = blocks[block, middle:]
            for index in range(len(out)):
                out[index] = half[0] * source[index]
            for offset in range(1, reach + 1):
                weight = half[offset]
                before, after = (
                    blocks[block, middle - offset * stride :],
                    blocks[block, middle + offset * stride :],
                )
                for index in range(len(out)):
                    out[index] += weight * (before[index] + after[index])


class Layered:
    """Convolution by FFT, for kernels too wide to sum directly.

    A plain FFT leaves round-off of 1e-16 of the peak everywhere, which high fecundity turns into
    colonies. So where the result is small, both factors are split into layers of four decades.
    Within a product of layers every true value is far above that product's round-off, which can
    thus be removed exactly. Arrivals below 1e-64 of the peak are dropped.
    """

    def __init__(self, weights: Array, padded_shape: tuple[int, ...]) -> None:
        from scipy import fft

        self.fft, self.weights = fft, weights
        self.size = [fft.next_fast_len(length, real=True) for length in padded_shape]
        self.interior = tuple(
            slice(k - 1, n) for k, n in zip(weights.shape, padded_shape, strict=True)
        )
        self.spectrum = self._forward(weights)

    def __call__(self, padded: Array) -> Array:
        result = self._back(self._forward(padded) * self.spectrum)
        doubtful = result <= _TRUSTED * max(result.max(), padded.max() * self.weights.max())
        if doubtful.any():
            result[doubtful] = self._by_layers(padded, doubtful) if padded.any() else 0.0
        return result

    def _forward(self, values: Array) -> Any:
        return self.fft.rfftn(values, self.size)

    def _back(self, spectrum: Any) -> Array:
        return np.asarray(self.fft.irfftn(spectrum, self.size)[self.interior])

    def _layer(self, values: Array, level: int) -> Any:
        """The spectrum of the values in one layer, scaled to lie in (_LAYER, 1]; None if empty."""
        scaled = values / values.max() / _LAYER**level
        inside = (values / values.max() > _LAYER ** (level + 1)) & (
            values / values.max() <= _LAYER**level
        )
        return self._forward(np.where(inside, scaled, 0.0)) if inside.any() else None

    @cached_property
    def _kernel_layers(self) -> dict[int, Any]:
        layers = {level: self._layer(self.weights, level) for level in range(_LAYERS)}
        return {level: layer for level, layer in layers.items() if layer is not None}

    def _by_layers(self, padded: Array, wanted: Any) -> Array:
        sources, total = {}, np.zeros(int(wanted.sum()))
        for level in range(_LAYERS):
            sources[level] = self._layer(padded, level)
            sources.pop(level - max(self._kernel_layers) - 1, None)
            pairs = [
                (sources.get(level - own), layer) for own, layer in self._kernel_layers.items()
            ]
            products = sum(source * layer for source, layer in pairs if source is not None)
            if np.ndim(products):
                part = self._back(products)[wanted]
                total += np.where(part > _LAYER**2 / 2, part, 0.0) * _LAYER**level
            if total.min() > _LAYER ** (level + 1) * self.weights.size / _TRUSTED:
                break
        return np.asarray(total * (padded.max() * self.weights.max()))
