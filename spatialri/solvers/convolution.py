"""Convolve non-negative densities without inventing any where none can arrive.

Arrays have the replicates first. A kernel is given by its shares at offsets from 0 up.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spatialri.model.numeric import Array
from spatialri.solvers.cache import compiled
from spatialri.solvers.edges import Axis
from spatialri.solvers.separable import Separable

_LONGEST_DIRECT = 2000
_CHUNK = 512
_LAYER = 1e-4
_LAYERS = 16
_TRUSTED = 1e-7


class Convolution:
    """By one table of shares per axis, or by one table over both.

    If `inside` marks some cells, only those send and receive.
    """

    def __init__(self, tables: Sequence[Array], axes: Sequence[Axis], inside: Any = None) -> None:
        self.axes, self.inside = axes, inside
        self.method: Separable | Direct | Layered
        if len(tables) > 1:
            self.method = Separable(tables, axes, inside)
            return
        table = tables[0]
        for along, axis in enumerate(axes):
            table = axis.folded(table, along)
        short = table.ndim == 1 and len(table) <= _LONGEST_DIRECT
        self.method = Direct(table, axes[0]) if short else Layered(table, axes, inside)

    def __call__(self, values: Array) -> Array:
        result = np.zeros(values.shape)
        self.add(np.array(values, order="C"), result)
        return result

    def add(self, values: Array, result: Array, corner: tuple[int, ...] = (0, 0)) -> None:
        """The axes may be a part of these arrays, which starts at the cell `corner`."""
        if isinstance(self.method, Separable):
            return self.method.add(values, result, corner)
        parts = zip(corner, self.axes, strict=False)
        box = (slice(None), *(slice(first, first + axis.cells) for first, axis in parts))
        arrivals = self.method(values[box] if self.inside is None else values[box] * self.inside)
        if self.inside is not None:
            arrivals *= self.inside
        result[box] += arrivals


class Direct:
    """Sums along a line, which are exact in the relative sense however small the result."""

    def __init__(self, shares: Array, axis: Axis) -> None:
        self.shares, self.sources = np.array(shares), axis.sources(len(shares) - 1)

    def __call__(self, values: Array) -> Array:
        padded, result = values.take(self.sources, 1), np.empty(values.shape)
        padded[:, self.sources < 0] = 0.0
        _sum_up(padded, self.shares, result)
        return result


@compiled
def _sum_up(blocks: Array, shares: Array, result: Array) -> None:
    length, reach = result.shape[1], len(shares) - 1
    for block in range(len(blocks)):
        for first in range(0, length, _CHUNK):
            out = result[block, first : first + _CHUNK]
            middle = first + reach
            source = blocks[block, middle:]
            for index in range(len(out)):
                out[index] = shares[0] * source[index]
            for offset in range(1, reach + 1):
                share = shares[offset]
                before = blocks[block, middle - offset :]
                after = blocks[block, middle + offset :]
                for index in range(len(out)):
                    out[index] += share * (before[index] + after[index])


class Layered:
    """Convolution by FFT, for kernels too wide to sum directly.

    A plain FFT leaves round-off of 1e-16 of the peak everywhere, which high fecundity turns into
    colonies. So where the result is small, both factors are split into layers of four decades.
    Within a product of layers every true value is far above that product's round-off, which can
    thus be removed exactly. Arrivals below 1e-64 of the peak are dropped.
    """

    def __init__(self, shares: Array, axes: Sequence[Axis], inside: Any) -> None:
        self.shares, self.basis, self.inside = shares, _Basis(axes, shares.shape), inside
        self.gains, self.largest_share = self.basis.gains(shares), shares.max()

    def __call__(self, values: Array) -> Array:
        return np.array([self._one(replicate) for replicate in values])

    def _one(self, values: Array) -> Array:
        scale = values.max() * self.largest_share
        if not scale:
            return np.zeros(values.shape)
        result = self.basis.back(self.basis.forward(values) * self.gains)
        doubtful = result <= _TRUSTED * max(result.max(), scale)
        if self.inside is not None:
            doubtful &= self.inside
        if doubtful.any():
            result[doubtful] = scale * self._by_layers(values, doubtful)
        return result

    @cached_property
    def _kernel_layers(self) -> dict[int, Array]:
        levels, scaled = _layers(self.shares)
        present = [level for level in range(_LAYERS) if (levels == level).any()]
        return {level: self.basis.gains(scaled * (levels == level)) for level in present}

    def _by_layers(self, values: Array, wanted: Any) -> Array:
        (levels, scaled), kernel = _layers(values), self._kernel_layers
        spectra, total = {}, np.zeros(int(wanted.sum()))
        for level in range(_LAYERS):
            if (inside := levels == level).any():
                spectra[level] = self.basis.forward(scaled * inside)
            spectra.pop(level - max(kernel) - 1, None)
            if owns := [own for own in kernel if level - own in spectra]:
                part = self.basis.back(sum(spectra[level - own] * kernel[own] for own in owns))
                part = part[wanted]
                total += np.where(part > _LAYER**2 / 2, part, 0.0) * _LAYER**level
            most_to_come = _LAYER ** (level + 1) * self.shares.size * 2**self.shares.ndim
            if most_to_come < _TRUSTED * total.min():
                break
        return total


def _layers(values: Array) -> tuple[Any, Array]:
    """Each value's layer, and the value scaled to lie between _LAYER and 1."""
    relative, tops = values / values.max(), _LAYER ** np.arange(_LAYERS + 1)
    levels = _LAYERS - np.searchsorted(tops[::-1], relative)
    return levels, relative / tops[levels]


class _Basis:
    """The waves that a symmetric kernel only damps: cosines beside a mirror, and else Fourier's.

    An absorbing end gets a margin of empty cells, from which nothing comes back.
    """

    def __init__(self, axes: Sequence[Axis], offsets: tuple[int, ...]) -> None:
        from scipy import fft

        self.fft, self.sizes, self.inside = fft, [], []
        self.mirrored = [i for i, axis in enumerate(axes) if "reflecting" in (axis.low, axis.high)]
        self.wrapped = [i for i in range(len(axes)) if i not in self.mirrored]
        for along, (axis, reach) in enumerate(zip(axes, offsets, strict=True)):
            margin = reach // 2 + 1 if along in self.mirrored else reach
            size = axis.cells if axis.period else fft.next_fast_len(axis.cells + margin, real=True)
            self.sizes.append(size)
            first = size - axis.cells if axis.high == "reflecting" else 0
            self.inside.append(slice(first, first + axis.cells))

    def forward(self, values: Array) -> Any:
        spectrum = np.zeros(self.sizes)
        spectrum[tuple(self.inside)] = values
        if self.mirrored:
            spectrum = self.fft.dctn(spectrum, axes=self.mirrored, overwrite_x=True)
        return self.fft.rfftn(spectrum, axes=self.wrapped) if self.wrapped else spectrum

    def back(self, spectrum: Any) -> Array:
        if self.wrapped:
            spectrum = self.fft.irfftn(
                spectrum, [self.sizes[i] for i in self.wrapped], self.wrapped
            )
        if self.mirrored:
            spectrum = self.fft.idctn(spectrum, axes=self.mirrored, overwrite_x=True)
        return np.asarray(spectrum[tuple(self.inside)])

    def gains(self, shares: Array) -> Array:
        """The factor by which the kernel multiplies each wave."""
        for along, size in enumerate(self.sizes):
            table = np.moveaxis(shares, along, -1)
            period = 2 * size if along in self.mirrored else size
            cosines = 2 * self.fft.rfft(table, period).real - table[..., :1]
            waves = np.arange(size // 2 + 1 if [along] == self.wrapped[-1:] else size)
            shares = np.moveaxis(cosines[..., np.minimum(waves, period - waves)], -1, along)
        return np.ascontiguousarray(shares)
