"""Convolve non-negative densities with a kernel, without inventing any where none can arrive.

Lines and separable kernels take direct sums, and wide kernels an FFT in layers of magnitude. Edges
enter by the method of images. Arrays have the replicates first, and a kernel is given by its shares
at offsets from 0 up.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spatialri.engine.codegen.jit import Indices, address, compiled, inlined, load
from spatialri.errors import InputError
from spatialri.numerics import Array
from spatialri.space.boundary import FIXED, SIDES
from spatialri.space.landscape import Landscape

_AT_ONCE = 4


_LONGEST_DIRECT = 2000
_CHUNK = 512
_LAYER = 1e-4
_LAYERS = 16
_TRUSTED = 1e-7


class Edges(NamedTuple):
    """An axis of so many cells, and the kinds of edge at its two ends."""

    cells: int
    low: str
    high: str

    @property
    def period(self) -> int | None:
        """The offset that leads back to the same cell; None where an end absorbs."""
        if "absorbing" in (self.low, self.high):
            return None
        return self.cells if self.low == "periodic" else 2 * self.cells

    def part(self, cells: slice) -> Edges:
        """A stretch of the axis. Only an end that it touches brings offspring back into it."""
        touches = (cells.start == 0, cells.stop == self.cells)
        low, high = (
            end if touch and (end != "periodic" or all(touches)) else "absorbing"
            for end, touch in zip((self.low, self.high), touches, strict=True)
        )
        return Edges(cells.stop - cells.start, low, high)

    def folded(self, shares: Array, along: int) -> Array:
        """Shares by offset from 0 up, with offsets that lead to the same cell added together.

        The last of the given shares is all that lands farther out: lost, or spread evenly.
        """
        table, period = np.moveaxis(shares, along, 0), self.period
        near, far = table[:-1], table[-1]
        if period is None:
            near = near[: self.cells * (2 if "reflecting" in (self.low, self.high) else 1)]
        elif 2 * (len(near) - 1) >= period:
            ring = np.zeros((period, *far.shape))
            for first in range(1, len(near), period):
                lap = near[first : first + period]
                ring[: len(lap)] += lap
            ring, offsets = np.roll(ring, 1, axis=0), np.arange(period // 2 + 1)
            own, near = near[0], ring[offsets] + ring[-offsets] + 2 * far / period
            near[0] += own
            if period % 2 == 0:
                near[-1] /= 2  # Half a period to the left and to the right is one place.
        return np.moveaxis(near, 0, along)

    def sources(self, reach: int) -> Indices:
        """For each place of the axis padded by `reach`, the cell that it copies, or -1 for none."""
        places = np.arange(-reach, self.cells + reach)
        if self.period is not None:
            places %= self.period
        elif self.low == "reflecting":
            places = np.where(places < 0, -1 - places, places)
        if self.high == "reflecting":
            places = np.where(places >= self.cells, 2 * self.cells - 1 - places, places)
        return np.where((places >= 0) & (places < self.cells), places, -1)


def ends_of(landscape: Landscape, own: Mapping[str, str] | None) -> dict[str, str]:
    """A species' `own` kinds of edge, or else those of all. Nobody crosses at a pole."""
    ends = dict(landscape.boundary if own is None else own)
    if not all(isinstance(kind, str) for kind in ends.values()):
        raise InputError("This needs the same edges for every species, and no fixed density.")
    if landscape.geographic:
        ends |= {side: "reflecting" for side in SIDES["y"] if not landscape.gate(side).any()}
    return ends


def edges_of(landscape: Landscape, ends: Mapping[str, str]) -> list[Edges]:
    """In the order of an array's axes: y, then x. Those that reach a mainland are gone."""
    kinds = {side: "absorbing" if kind == FIXED else kind for side, kind in ends.items()}
    pairs = zip(landscape.cells, SIDES.values(), strict=False)
    return [Edges(cells, kinds[low], kinds[high]) for cells, (low, high) in pairs][::-1]


class Convolution:
    """By one table of shares per axis, or by one table over both.

    If `inside` marks some cells, only those send and receive.
    """

    def __init__(self, tables: Sequence[Array], axes: Sequence[Edges], inside: Any = None) -> None:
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

    def __init__(self, shares: Array, axis: Edges) -> None:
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


class Separable:
    """Direct sums for a kernel that is a product of one along x and one along y.

    Masking, both sums and adding up are one loop, since temporary grids cost more than sums.
    """

    def __init__(self, tables: Sequence[Array], axes: Sequence[Edges], inside: Any) -> None:
        pairs = zip(axes, tables, strict=True)
        folded = (axis.folded(table, 0) for axis, table in pairs)
        self.shares = tuple(np.pad(each, (0, (1 - len(each)) % _AT_ONCE)) for each in folded)
        reaches = (len(shares) - 1 for shares in self.shares)
        self.sources = tuple(map(Edges.sources, axes, reaches))
        shape = [axis.cells for axis in axes]
        self.inside = np.ones(shape, dtype=bool) if inside is None else np.array(inside)

    def add(self, values: Array, result: Array, corner: tuple[int, ...]) -> None:
        rows, columns = self.inside.shape
        across, line = np.empty((rows + 1, columns)), np.empty((2, len(self.sources[1]) + 1))
        _sum_up_separably(
            values, result, corner, self.inside, self.shares, self.sources, across, line
        )


@compiled
def _sum_up_separably(
    values: Array,
    result: Array,
    corner: Any,
    inside: Any,
    shares: Any,
    sources: Any,
    across: Array,
    line: Array,
) -> None:
    """A source of -1 is nowhere, so the last entry of `across` and of each line is 0."""
    (top, left), (rows, columns) = corner, inside.shape
    (up, along), (row_sources, column_sources) = shares, sources
    height, width = len(up) - 1, len(along) - 1
    padded, sums = line[0], line[1, :columns]
    padded[-1] = 0.0
    for column in range(columns):
        across[-1, column] = 0.0
    for replicate in range(len(values)):
        for row in range(rows):
            given, here, middle = values[replicate, top + row, left:], inside[row], padded[width:]
            for column in range(columns):
                middle[column] = given[column] * here[column]
            for offset in range(width):
                for place in (offset, width + columns + offset):
                    padded[place] = middle[column_sources[place]]
            _scale(across[row], along[0], middle)
            for offset in range(1, width + 1, _AT_ONCE):
                _gain(across[row], along[offset:], _pairs_along(address(middle), offset))
        for row in range(rows):
            _scale(sums, up[0], across[row])
            for offset in range(1, height + 1, _AT_ONCE):
                _gain(sums, up[offset:], _pairs_across(across, row_sources, row + height, offset))
            out, here = result[replicate, top + row, left:], inside[row]
            for column in range(columns):
                out[column] += sums[column] * here[column]


@inlined
def _scale(out: Array, share: float, values: Array) -> None:
    for index in range(len(out)):
        out[index] = share * values[index]


@inlined
def _pairs_along(centre: int, offset: int) -> Any:
    def pair(step: int) -> Any:
        return centre - 8 * (offset + step), centre + 8 * (offset + step)

    return pair(0), pair(1), pair(2), pair(3)


@inlined
def _pairs_across(rows: Array, sources: Any, centre: int, offset: int) -> Any:
    def pair(step: int) -> Any:
        below, above = sources[centre - offset - step], sources[centre + offset + step]
        return address(rows[below]), address(rows[above])

    return pair(0), pair(1), pair(2), pair(3)


@inlined
def _gain(out: Array, shares: Array, pairs: Any) -> None:
    """`pairs` are the addresses of the values on either side, for each of the next shares."""
    (a, b), (c, d), (e, f), (g, h) = pairs
    first, second, third, fourth = shares[0], shares[1], shares[2], shares[3]
    for i in range(len(out)):
        near = first * (load(a, i) + load(b, i)) + second * (load(c, i) + load(d, i))
        out[i] += near + third * (load(e, i) + load(f, i)) + fourth * (load(g, i) + load(h, i))


class Layered:
    """Convolution by FFT, for kernels too wide to sum directly.

    A plain FFT leaves round-off of 1e-16 of the peak everywhere, which high fecundity turns into
    colonies. So where the result is small, both factors are split into layers of four decades.
    Within a product of layers every true value is far above that product's round-off, which can
    thus be removed exactly. Arrivals below 1e-64 of the peak are dropped.
    """

    def __init__(self, shares: Array, axes: Sequence[Edges], inside: Any) -> None:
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

    def __init__(self, axes: Sequence[Edges], offsets: tuple[int, ...]) -> None:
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
            sizes = [self.sizes[i] for i in self.wrapped]
            spectrum = self.fft.irfftn(spectrum, sizes, self.wrapped)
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
