"""Dispersal kernels, and the share of offspring that each sends to each cell.

A kernel is a shape alone: the chance of landing at a point, by its distance r from the parent.
It is stretched until the standard deviation along each axis is the model's `sigma`. Its tail is
tabulated by the trapezoidal rule in log r, and its cell weights are Gauss-Legendre quadratures.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from spatialri.errors import InputError, choose, quote, unknown
from spatialri.model.formula import parse
from spatialri.model.model import Model
from spatialri.model.numeric import evaluate
from spatialri.model.parameters import as_number, is_list
from spatialri.model.symbols import outside_name
from spatialri.numerics import Array
from spatialri.numerics.bracketing import bisect

__all__ = ["Custom", "Exponential", "Gaussian", "TwoDt"]
_PYTHON = "python:"
_SUMMED_CELLS = 4000
_NODES_AT_ONCE = 1 << 18
_WIDE = 30  # In cells. Beyond this sigma, Sheppard's correction is exact enough.
_WIDTH_HALVINGS = 35
_NEAR_MASS, _FAR_VARIANCE = 0.01, 1e-3
"""The most that may lie in the nearest and the farthest part of a kernel's table."""


@dataclass(frozen=True)
class Kernel:
    """A shape, of any height and width."""

    kind: ClassVar[str]
    cut: ClassVar[float] = 1e-40
    """Where the kernel is below this share of its peak, nothing lands."""

    def height(self, r: Array, dimensions: int) -> Array:
        raise NotImplementedError

    def transform(self, wavenumbers: Array, dimensions: int, rough: bool = False) -> Array:
        """The Fourier transform at a standard deviation of 1; if `rough`, from half the bins."""
        shares, middles, widths = _bins(self, dimensions, rough)
        waves = (np.cos(k * middles) * np.sinc(k * widths / (2 * np.pi)) for k in wavenumbers)
        return np.array([wave @ shares for wave in waves])

    def table(self) -> str | dict[str, Any]:
        """As a scenario file gives it."""
        options = dataclasses.asdict(self)
        return {"kind": self.kind, **options} if options else self.kind


@dataclass(frozen=True)
class Gaussian(Kernel):
    """The normal kernel, exp(-r^2)."""

    kind, cut = "gaussian", 1e-20

    def height(self, r: Array, dimensions: int) -> Array:
        return np.exp(-(r**2))

    def transform(self, wavenumbers: Array, dimensions: int, rough: bool = False) -> Array:
        return np.exp(-(wavenumbers**2) / 2)


@dataclass(frozen=True)
class Exponential(Kernel):
    """exp(-r), which on a line is the Laplace kernel."""

    kind = "exponential"

    def height(self, r: Array, dimensions: int) -> Array:
        return np.exp(-r)


@dataclass(frozen=True)
class TwoDt(Kernel):
    """Clark's fat-tailed 2Dt, (1 + r^2)^-(shape + 1), and on a line its marginal.

    Args:
        shape: From 1.1 up. The lower, the fatter the tail; at 1 it has no standard deviation.
    """

    kind = "2Dt"
    shape: float = 2.0

    def __post_init__(self) -> None:
        vars(self)["shape"] = as_number("The 2Dt kernel's shape", self.shape, low=1.1, high=1e4)

    def height(self, r: Array, dimensions: int) -> Array:
        return np.asarray((1 + r**2) ** -(self.shape + dimensions / 2))


@dataclass(frozen=True)
class Custom(Kernel):
    """Your own shape. Its height and width do not matter, as the model's sigma scales it.

    Args:
        formula: In the distance r, such as "exp(-r^4)"; or a NumPy function of r.
    """

    kind = "custom"
    formula: str | Callable[[Array], Array]

    def __post_init__(self) -> None:
        if isinstance(self.formula, str) and self.formula.startswith(_PYTHON):
            raise InputError(
                f"The kernel {quote(self.formula)} was a Python function, which a file cannot "
                "hold. Give it again, or as a formula in r."
            )
        if not (callable(self.formula) or isinstance(self.formula, str)):
            raise InputError(f"A custom kernel is a formula in r, not {quote(self.formula)}.")
        self.height(np.array([0.5, 1.0]), 1)

    def height(self, r: Array, dimensions: int) -> Array:
        values = self._called(self.formula, r) if callable(self.formula) else self._parsed(r)
        # Far out, a formula such as exp(r) / (1 + exp(r))^2 overflows to inf / inf.
        heights = np.where(np.isnan(values) & (r > 100), 0.0, values)
        fits = np.isfinite(heights) & (heights >= 0)
        if not fits.all():
            raise InputError(
                f"The kernel {quote(self.table()['formula'])} must be finite and not negative "
                f"for all r > 0, but it is {heights[~fits][0]:.3g} at r = {r[~fits][0]:.3g}."
            )
        return heights

    def _called(self, function: Callable[[Array], Array], r: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.asarray(function(r), dtype=float), r.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A kernel's function must turn a NumPy array of distances into heights: {error}"
            ) from error

    def _parsed(self, r: Array) -> Array:
        distance = sympy.Symbol("r")
        expression = parse(str(self.formula), {"r": distance})
        for symbol in expression.free_symbols - {distance}:
            raise unknown("name in a kernel's formula", outside_name(symbol) or str(symbol), "r")
        return evaluate(expression, {distance: r})

    def table(self) -> dict[str, Any]:
        name = _PYTHON + getattr(self.formula, "__name__", "")
        return {"kind": self.kind, "formula": name if callable(self.formula) else self.formula}


_KINDS: dict[str, type[Kernel]] = {k.kind: k for k in (Gaussian, Exponential, TwoDt, Custom)}


def kernels_of(model: Model) -> list[Kernel]:
    """Each species' kernel."""
    count = len(model.species)
    given = list(model.kernel) if is_list(model.kernel) else [model.kernel] * count
    if len(given) != count:
        raise InputError(f"kernel = {quote(given)} must be one kernel, or a list of {count}.")
    return [_as_kernel(kernel) for kernel in given]


def kernels_by_compartment(model: Model) -> list[Kernel]:
    """Each has that of its species."""
    kernels, census = kernels_of(model), model.census
    if census.hybrids and kernels[0] != kernels[1]:
        raise InputError(
            "With hybridisation both species need the same kernel, which is the hybrids' too. "
            "Their sigma may differ."
        )
    return [kernels[owner % len(kernels)] for owner in census.owners]


def _as_kernel(given: Any) -> Kernel:
    if isinstance(given, Kernel):
        return given
    if isinstance(given, type) and issubclass(given, Kernel):
        given = given.kind
    if callable(given) or (isinstance(given, str) and re.search(r"\br\b|[(*^]", given)):
        return Custom(given)
    table = given if isinstance(given, Mapping) else {"kind": given}
    options = {str(key).lower(): value for key, value in table.items()}
    kind = _KINDS[choose("kernel", options.pop("kind", "custom"), _KINDS)]
    names = [field.name for field in dataclasses.fields(kind)]
    what = f"key of the {kind.kind} kernel"
    options = {choose(what, key, names): value for key, value in options.items()}
    if kind is Custom and not options:
        raise InputError('A custom kernel needs a formula in r, such as "exp(-r^4)".')
    return kind(**options)


# A kernel along one axis, and on the cells of a grid.


class Profile(NamedTuple):
    """The unstretched kernel along one axis."""

    sd: float
    reach: float
    tail: Callable[[Any], Any]
    """The share that lands farther than a distance, on either side."""
    tail_variance: Callable[[Any], Any]
    """The integral of 2 x tail(x) beyond a distance."""


@lru_cache(maxsize=8)
def profile(kernel: Kernel, dimensions: int) -> Profile:
    step = 2e-4 if dimensions == 1 else 4e-3
    distances = np.exp(np.arange(-25, 50, step))
    heights = kernel.height(distances, dimensions)
    if not heights.any():
        raise InputError(f"The kernel {quote(kernel.table())} is zero at every distance.")
    last = np.flatnonzero(heights >= kernel.cut * heights.max())[-1]
    reach = float(distances[last] * math.exp(step))

    def integral_beyond(values: Array) -> Array:
        parts = values * distances * step
        return np.asarray(np.cumsum(parts[::-1])[::-1] - parts / 2)

    tail = integral_beyond(heights if dimensions == 1 else _marginal(distances, heights, step))
    tail /= tail[0]
    if tail[int(len(distances) * 0.05)] < 1 - _NEAR_MASS:
        raise InputError(
            f"The kernel {quote(kernel.table())} rises too steeply towards r = 0 to be normalised."
        )
    tail_variance = integral_beyond(2 * distances * tail)
    if not tail_variance[int(len(distances) * 0.9)] <= _FAR_VARIANCE * tail_variance[0]:
        raise InputError(
            f"The kernel {quote(kernel.table())} falls off too slowly to have a standard "
            "deviation, so sigma cannot scale it."
        )
    curves = (_curve(distances, table) for table in (tail, tail_variance))
    return Profile(math.sqrt(tail_variance[0]), reach, *curves)


def _curve(distances: Array, table: Array) -> Callable[[Any], Any]:
    places, logs = np.log(distances), np.log(np.maximum(table, 1e-300))
    return lambda distance: np.exp(np.interp(np.log(distance), places, logs, right=-np.inf))


def _marginal(distances: Array, heights: Array, step: float) -> Array:
    """A round kernel summed over y, as a weighted sum of its heights at the farther distances."""
    count, angle = int(25 / step), step / 8
    # With y = x sinh(u) the distance is x cosh(u), which lies between two of the table's.
    stretch = np.cosh(np.arange(angle / 2, 25, angle))
    parts, places = np.modf(np.log(stretch) / step)
    widths = np.bincount(places.astype(int), angle * stretch * (1 - parts), count)
    widths += np.bincount(places.astype(int) + 1, angle * stretch * parts, count)
    return np.asarray(distances * np.correlate(np.pad(heights, (0, len(widths) - 1)), widths))


@lru_cache(maxsize=16)
def _bins(kernel: Kernel, dimensions: int, rough: bool) -> tuple[Array, Array, Array]:
    """The kernel along one axis as a histogram, whose transform is exact at any wavenumber."""
    shape, fineness = profile(kernel, dimensions), 1 if rough else 2
    far = min(shape.reach / shape.sd, 1e7)
    low = min(0.05, far / 2)
    near = np.geomspace(1e-6, low, 100 * fineness, endpoint=False)
    edges = np.append(near, np.geomspace(low, far, int(250 * fineness * np.log(far / low))))
    beyond, edges = np.append(1.0, shape.tail(edges * shape.sd)), np.append(0.0, edges)
    beyond[-1] = 0.0
    return -np.diff(beyond), (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def cell_width(shape: Profile, sigma: float) -> float:
    """A cell's width in the kernel's own units, such that the variance on the grid is sigma^2.

    `sigma` is in cells. Rounding to cells adds 1/12 to a wide kernel's variance (Sheppard's
    correction), and removes nearly all of a narrow one's.
    """
    if sigma > _WIDE:
        return shape.sd / math.sqrt(sigma**2 - 1 / 12)
    edges = np.arange(_SUMMED_CELLS) + 0.5

    def is_too_wide(log_width: float) -> bool:
        width = math.exp(log_width)
        far = shape.tail_variance(_SUMMED_CELLS * width) / width**2
        return bool((2 * edges * shape.tail(edges * width)).sum() + far <= sigma**2)

    ends = math.log(shape.sd / (_WIDE + 1)), math.log(shape.sd) + 25
    return math.exp(bisect(is_too_wide, *ends, halvings=_WIDTH_HALVINGS).middle)


def weights(kernel: Kernel, sigmas: tuple[float, ...], most: tuple[int, ...]) -> Array:
    """Shares by offset in cells along each axis, from 0 up, for `sigmas` in cells.

    A negative offset has the share of the positive one. An axis lists offsets up to `most`, and
    then one more entry for all that lands farther out on that side.
    """
    shape, fineness = profile(kernel, len(sigmas)), 1000 if len(sigmas) == 1 else 48
    rules = []
    for sigma, limit in zip(sigmas, most, strict=True):
        width = cell_width(shape, sigma)
        rule = _Quadrature.up_to(shape.reach / width, limit, fineness)
        rules.append(rule._replace(nodes=rule.nodes * width))

    def heights(distances: Array) -> Array:
        return np.where(distances <= shape.reach, kernel.height(distances, len(sigmas)), 0.0)

    if len(rules) == 1:
        table = rules[0].by_cell(heights(rules[0].nodes))
    else:
        down, across = rules
        count = 1 + down.nodes.size * across.nodes.size // _NODES_AT_ONCE
        blocks = np.array_split(down.nodes, count)
        rows = [across.by_cell(heights(np.hypot(y[:, None], across.nodes))) for y in blocks]
        table = down.by_cell(np.vstack(rows).T).T
    if not table.any():  # Too narrow for any node to meet it.
        table.flat[0] = 1.0
    # Each entry holds one side of each axis, so an offset of 0 has only half of its cell.
    table /= table.sum() * 2**table.ndim
    for axis in range(table.ndim):
        np.moveaxis(table, axis, 0)[0] *= 2
    return table


class _Quadrature(NamedTuple):
    """Two-point Gauss quadrature along half an axis, on panels that never straddle two cells."""

    nodes: Array
    lengths: Array
    firsts: NDArray[np.intp]
    """The first node of each cell, and of what lies beyond them."""

    @classmethod
    def up_to(cls, reach: float, most: int, fineness: int) -> _Quadrature:
        """A panel is at most 1 / `fineness` of its distance, which catches a kernel's sharp rim."""
        cell_edges = np.arange(int(min(most, reach + 0.5)) + 1) + 0.5
        last = cell_edges[-1]
        graded = (
            _geometric(1e-7, 0.1, 1.12),
            _geometric(0.1, min(last, fineness), 1 + 1 / fineness),
            _geometric(last, max(reach, 1.1 * last), 1.12),
        )
        edges = np.unique(np.concatenate([[0.0], cell_edges, *graded]))
        halves = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + halves * (1 + np.array([-1, 1]) / math.sqrt(3))
        firsts = 2 * np.searchsorted(edges, [0.0, *cell_edges])
        return cls(nodes.ravel(), np.repeat(halves, 2), firsts)

    def by_cell(self, heights: Array) -> Array:
        return np.asarray(np.add.reduceat(heights * self.lengths, self.firsts, axis=-1))


def _geometric(first: float, last: float, ratio: float) -> Array:
    return np.geomspace(first, last, math.ceil(math.log(last / first, ratio)) + 1)
