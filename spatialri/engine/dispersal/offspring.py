"""Move offspring by a kernel, on a landscape with edges and barriers.

A reflecting edge mirrors them back, a periodic one wraps them, and past any other they are lost.
Those that would land outside their own connected piece of habitat stay in the cell where they
were born, so barriers neither kill nor leak. Over lethal ground they fly, and die if they land.
A sigma that varies is a mixture of fixed widths from a ladder, each of them one convolution.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np

from spatialri.engine.codegen.jit import compiled
from spatialri.engine.dispersal.convolution import Convolution, Edges, edges_of, ends_of
from spatialri.engine.preflight import ROUNDING, links_in_range
from spatialri.errors import SimulationError, warn
from spatialri.model.symbols import ONE, Expr, T, Where
from spatialri.numerics import Array
from spatialri.space.boundary import FIXED, SIDES, STRIPS
from spatialri.space.kernels import Gaussian, Kernel, weights
from spatialri.space.landscape import Landscape
from spatialri.space.system import System

_SMALL_PIECE = 100
"""In cells. Up to here, a piece's routes cost less than a convolution of its own."""
_MOST_BALANCINGS, _BALANCE_TOLERANCE = 200, 1e-14


RESOLVED_SIGMA = 0.99
"""In cells. A narrower kernel keeps its variance on the grid, but not its shape."""
_WIDEST_SIGMA = 1e12
"""In cells. Far sooner than this, a kernel is flat over any landscape."""
FEW_WIDTHS = 8
_RUNGS_PER_DOUBLING = 8
_MOST_STAYING = 0.75
_MOST_NARROWING = 0.2
"""Of the globe's cells over one sigma, for a kernel to stay round."""


class Dispersal:
    """One shape of kernel, at any width. `ends` are a species' own kinds of edge, by side."""

    def __init__(
        self, landscape: Landscape, kernel: Kernel, ends: Mapping[str, str] | None = None
    ) -> None:
        self.landscape, self.kernel, self.warned = landscape, kernel, False
        self.ends = ends_of(landscape, ends)
        self.spreads = lru_cache(maxsize=128)(self._spreads)
        self._cell = [size / n for size, n in zip(landscape.extent, landscape.cells, strict=True)]
        self._narrowing = 0.0
        if landscape.geographic and landscape.plane[0] > 1:
            widths, height = landscape.geometry[:2]
            slopes = np.abs(np.gradient(np.log(widths[:, 0]), height))
            self._narrowing = slopes[landscape.mask.any(axis=1)].max()

    def prepare(self, sigma: Array) -> None:
        """Do the set-up for these widths now, so that a bad kernel is refused before the run."""
        self(np.zeros((1, *self.landscape.plane)), sigma)
        landscape = self.landscape
        if landscape.is_lethal or not landscape.has_barriers:
            return
        staying = np.zeros((1, *landscape.plane))
        for width, share in self.by_width(sigma):
            for rows, spread in self.spreads(width):
                staying += share * rows * np.reshape(spread.staying, landscape.plane)  # type: ignore[arg-type]
        if (most := float(landscape.mean(staying[0]))) > _MOST_STAYING:
            unit = " km" * landscape.geographic
            warn(
                f"With sigma = {sigma.max():.3g}{unit}, on a landscape {max(landscape.extent):.3g}"
                f"{unit} across, {most:.0%} of offspring would land outside their own habitat, "
                "and so stay where they were born. A larger sigma then means less movement, and "
                'can freeze a boundary. Check its unit, or set space.outside = "lethal".'
            )

    def __call__(self, offspring: Array, sigma: Array, *, laddered: bool = False) -> Array:
        """`offspring` is (replicate, row, column), and `sigma` that of the cell of birth."""
        self._check_resolution(sigma)
        arrivals = np.zeros(offspring.shape)
        for width, share in self.by_width(sigma, laddered):
            if not width:
                arrivals += offspring * share
            for rows, spread in self.spreads(width):
                part = share * rows
                spread.add(offspring if np.all(part == 1) else offspring * part, arrivals)
        return arrivals

    def by_width(self, sigma: Array, laddered: bool = False) -> Iterable[tuple[float, Any]]:
        """Widths, and the share of each cell's offspring that takes each.

        Up to a few values of sigma are taken exactly, unless `laddered`. That is for a sigma that
        differs between replicates, where one must have no say in how another is treated.
        """
        widths = np.unique(sigma)
        if laddered or np.count_nonzero(widths) > FEW_WIDTHS:
            return on_ladder(sigma, min(self._cell))
        return ((float(width), sigma == width) for width in widths)

    def _spreads(self, sigma: float) -> list[tuple[Any, FixedDispersal]]:
        """Each with the share of a row's offspring that it moves. A sigma of 0 has none."""
        landscape, spreads = self.landscape, []
        for cell, rows in _shapes_of_cell(landscape) if sigma else ():
            sigmas = tuple(min(sigma / side, _WIDEST_SIGMA) for side in cell[::-1])
            spread = FixedDispersal(landscape, self.kernel, sigmas, edges_of(landscape, self.ends))
            spreads.append((rows, spread))
        return spreads

    def _check_resolution(self, sigma: Array) -> None:
        if self.warned:
            return
        sides = zip(self._cell, self.landscape.cells, strict=True)
        cell = max((side for side, cells in sides if cells > 1), default=0.0)
        narrowest = sigma.min(where=sigma > 0, initial=math.inf)
        if narrowest < RESOLVED_SIGMA * cell:
            self.warned = True
            warn(
                f"The grid is too coarse for sigma = {narrowest:.3g}: cells are {cell:.3g} wide. "
                "Dispersal keeps its variance but not its shape, so fronts move at the wrong "
                f"speed or stick. Use cells no wider than {narrowest:.3g}, or check that sigma is "
                "in the landscape's units."
            )
        elif self._narrowing and sigma.max() * self._narrowing > _MOST_NARROWING:
            self.warned = True
            warn(
                f"With sigma = {sigma.max():.3g} km, the habitat nearest the pole is too near it "
                "for a kernel to stay round on a longitude-latitude grid. Project the map, or "
                "crop it."
            )


def _shapes_of_cell(landscape: Landscape) -> Iterator[tuple[tuple[float, ...], Any]]:
    """Widths and heights, and the share of each row's offspring that moves as if on such cells.

    On the globe a row mixes the two widths next to its own, so as to have the right variance.
    """
    if not landscape.geographic:
        yield landscape.spacing, True
        return
    widths, height = landscape.geometry[:2]
    lived_in = widths[landscape.mask.any(axis=1)]
    count = math.ceil(_RUNGS_PER_DOUBLING * math.log2(lived_in.max() / lived_in.min()))
    ladder = np.geomspace(lived_in.max(), lived_in.min(), count + 1)
    for rung, share in _between_rungs(1 / widths, 1 / ladder):
        yield (float(ladder[rung]), height), share


def on_ladder(sigma: Array, cell: float) -> Iterator[tuple[float, Array]]:
    """Fixed widths, and the share of each cell's offspring that takes each.

    A cell mixes the two widths next to its sigma, so as to have the right variance. The widths
    are 0, a quarter of `cell`, and from half of it upwards eight to each doubling.
    """
    ladder = _ladder(sigma.max(), cell)
    return ((float(ladder[rung]), share) for rung, share in _between_rungs(sigma, ladder))


def on_ladder_with_slopes(sigma: Array, cell: float) -> Iterator[tuple[float, Array, Array]]:
    """As `on_ladder`, with each share's derivative in sigma. On a rung, that is the one upwards."""
    ladder = _ladder(2 * sigma.max(), cell)
    shares = dict(_between_rungs(sigma, ladder))
    lower = np.searchsorted(ladder[1:-1], sigma, side="right")
    slope = 2 * sigma / np.diff(ladder**2)[lower]
    for rung in np.union1d(lower, lower + 1):
        sign = 1.0 * (lower + 1 == rung) - (lower == rung)
        yield float(ladder[rung]), shares.get(rung, np.zeros(sigma.shape)), sign * slope


def _ladder(widest: float, cell: float) -> Array:
    doublings = math.log2(min(max(widest / cell, 1.0), _WIDEST_SIGMA))
    rungs = np.arange(-_RUNGS_PER_DOUBLING, _RUNGS_PER_DOUBLING * doublings + 1)
    return np.asarray(cell * np.array([0.0, 0.25, *2 ** (rungs / _RUNGS_PER_DOUBLING)]))


def _between_rungs(sigma: Array, ladder: Array) -> Iterator[tuple[int, Array]]:
    place = np.interp(np.minimum(sigma, ladder[-1]) ** 2, ladder**2, np.arange(len(ladder)))
    for rung in np.union1d(np.floor(place), np.ceil(place)):
        yield int(rung), np.maximum(1 - np.abs(place - rung), 0.0)


class FixedDispersal:
    """Dispersal at one width, over cells of one shape, in a habitat of any shape.

    `sigmas` are in cells, and like `axes` in the order of an array's axes.
    """

    def __init__(
        self, landscape: Landscape, kernel: Kernel, sigmas: tuple[float, ...], axes: list[Edges]
    ) -> None:
        self.shape, self.axes = landscape.shape, axes
        if isinstance(kernel, Gaussian) or len(sigmas) == 1:
            pairs = zip(sigmas, self.shape, strict=True)
            self.tables = [weights(kernel, (s,), (max(4 * cells, 20_000),)) for s, cells in pairs]
        else:
            self.tables = [weights(kernel, sigmas, tuple(max(2 * n, 400) for n in self.shape))]
        livable = landscape.mask.reshape(self.shape) if landscape.is_lethal else None
        self.whole = Convolution(self.tables, axes, livable)
        self.scales: tuple[Array, Array] | None = None
        """On the globe, factors on the densities that leave a cell, and on those that arrive."""
        self.pieces: list[tuple[Any, Convolution]] = []
        self.routes: Any = None
        self.staying: Array | None = None
        pull = push = np.ones(1)
        if landscape.geographic:
            areas = landscape.relative_areas
            pull, reached = _balanced(self.tables[0], areas)
            push, self.scales = 1 / reached, (areas / reached, pull / areas)
        if landscape.has_barriers and not landscape.is_lethal:
            self._split(landscape.regions.reshape(self.shape))
            # The kernel is symmetric, so a cell sends to its piece what it would receive from it.
            everywhere, kept = pull * np.ones((1, *self.shape)), np.zeros((1, *self.shape))
            self._within_pieces(everywhere, kept)
            self.staying = np.maximum((self.whole(everywhere) - kept) * push, 0.0).ravel()

    def add(self, offspring: Array, arrivals: Array) -> None:
        source = np.ascontiguousarray(offspring).reshape(-1, *self.shape)
        result = arrivals.reshape(source.shape)
        move = self.whole.add if self.staying is None else self._within_pieces
        if self.scales is None:
            move(source, result)
        else:
            moved = np.zeros(source.shape)
            move(source * self.scales[0], moved)
            result += moved * self.scales[1]
        if self.staying is not None:
            _add_product(
                source.reshape(len(source), -1), self.staying, arrivals.reshape(len(source), -1)
            )

    def _within_pieces(self, source: Array, result: Array) -> None:
        for corner, within in self.pieces:
            within.add(source, result, corner)
        if self.routes is not None:
            cells, matrix = self.routes
            flat = source.reshape(len(source), -1)
            result.reshape(flat.shape)[:, cells] += (matrix @ flat[:, cells].T).T

    def _split(self, regions: Any) -> None:
        from scipy.ndimage import find_objects

        sizes = np.bincount(regions.ravel())
        small = sizes <= _SMALL_PIECE
        for along in range(regions.ndim):
            # Between two edges offspring may go to and fro any number of times.
            small[np.intersect1d(regions.take(0, along), regions.take(-1, along))] = False
        small |= sizes == 1
        small[0] = False
        for number, box in enumerate(find_objects(regions), 1):
            if not small[number]:
                axes = [axis.part(cells) for axis, cells in zip(self.axes, box, strict=True)]
                within = Convolution(self.tables, axes, regions[box] == number)
                self.pieces.append((tuple(cells.start for cells in box), within))
        if small.any():
            cells = np.flatnonzero(small[regions])
            labels = regions.flat[cells]
            order = np.lexsort((labels, sizes[labels]))
            self.routes = cells[order], self._routes(cells[order], sizes[labels[order]])

    def _routes(self, cells: Any, sizes: Any) -> Any:
        """The sparse matrix of shares between `cells`, which are in order of their pieces' size."""
        from scipy import sparse

        near = [table[(slice(2 * _SMALL_PIECE + 1),) * table.ndim] for table in self.tables]
        shares = reduce(np.multiply.outer, [_without_far(table) for table in near])
        values, sources = [], []
        for size in np.unique(sizes):
            pieces = np.flatnonzero(sizes == size).reshape(-1, size)
            places = np.unravel_index(cells[pieces], self.shape)
            ways = product(*map(_offsets, places, self.axes))
            entries = (np.ravel_multi_index(way, shares.shape, "clip") for way in ways)
            values.append(np.ravel(sum(shares.flat[entry] for entry in entries)))
            sources.append(np.repeat(pieces, size, axis=0).ravel())
        parts = np.concatenate(values), np.concatenate(sources), np.cumsum([0, *sizes])
        return sparse.csr_array(parts, shape=(len(cells), len(cells)))


@compiled
def _add_product(values: Array, factors: Array, result: Array) -> None:
    for replicate in range(len(values)):
        for cell in range(len(factors)):
            result[replicate, cell] += values[replicate, cell] * factors[cell]


def _offsets(places: Any, axis: Edges) -> list[Any]:
    """Between the cells of each piece: straight, and by way of a mirror that the piece touches."""
    first, second = places[:, :, None], places[:, None]
    offsets = [np.abs(first - second)]
    mirrors = (
        (axis.low, 0, first + second + 1),
        (axis.high, axis.cells - 1, 2 * axis.cells - 1 - first - second),
    )
    for kind, end, offset in mirrors:
        touches = (first == end).any(axis=1, keepdims=True)
        if kind == "reflecting" and touches.any():
            offsets.append(np.where(touches, offset, 2 * _SMALL_PIECE))
    return offsets


def _without_far(table: Array) -> Array:
    """With 0 as the last entry of each axis, for every offset past the kernel's reach."""
    return np.pad(table[(slice(-1),) * table.ndim], (0, 1))


def _balanced(table: Array, areas: Array) -> tuple[Array, Array]:
    """How strongly each row of the globe draws offspring, and the draw that each row reaches.

    Their product is the row's area. So nobody is lost, and an even density stays even. They are
    found by symmetric Sinkhorn iteration.
    """
    northward = table if table.ndim == 1 else 2 * table.sum(axis=1) - table[:, 0]
    spread = Convolution([northward], [Edges(len(areas), "reflecting", "reflecting")])
    pull = np.sqrt(areas.T)
    for _ in range(_MOST_BALANCINGS):
        excess = pull * spread(pull) / areas.T
        if np.abs(excess - 1).max() < _BALANCE_TOLERANCE:
            break
        pull = pull / np.sqrt(excess)
    return pull.T, spread(pull).T


class Mainland:
    """The offspring that fly in over one edge of fixed density (Dirichlet) into one compartment.

    Beyond it lies a steady population, which has just the offspring that replace its dead. Stages
    share them as they do its births. Its parameters are those of the nearest habitat. Its traits
    stay at their start, and a carrier gets what its species' offspring bring.
    """

    def __init__(self, system: System, index: int, side: str, dispersal: Dispersal) -> None:
        self.system, self.target, self.side, self.dispersal = system, index, side, dispersal
        landscape, sources = system.landscape, system.borders.sources
        self.brought: Any = 1.0
        if index in system.carriers:
            self.brought, index = (
                system.trait_starts[index][STRIPS[side]],
                system.carriers[index].species,
            )
        self.index = index
        self.density = sources[side, index]
        self.state = [sources.get((side, i), 0 * self.density) for i in range(len(system.names))]
        nearest = _nearest_habitat(landscape, side)
        self.maps = {symbol: values[nearest] for symbol, values in system.maps.items()}
        members = system.census.of_genotype(system.census.owners[index])
        self.stages = [i for i in members if (side, i) in sources]
        """Those of its species that have a density on this side."""
        setting_out = system.before_landing().rates.formulas("gains")
        self.formulas: list[Expr] = [
            formula
            for i, own in ((i, system.balances[i]) for i in self.stages)
            for formula in (
                Where(links_in_range(own, chances=True), own.dying, -1),
                own.transport.coefficient,
                setting_out[i] if self.stages[1:] else ONE,
                system.landing.get(i, ONE),
            )
        ]
        self.reached = landscape.mask
        if not landscape.is_lethal:
            shore = landscape.regions[STRIPS[side]][self.density > 0]
            self.reached = landscape.mask & np.isin(landscape.regions, shore)
        changing = any(formula.has(T) for formula in self.formulas)
        self.steady = None if changing else self._work_out(0)

    def arrivals(self, generation: int) -> Array:
        """Those that land and establish, (row, column)."""
        return self._work_out(generation) if self.steady is None else self.steady

    def _setting_out(self, generation: int) -> tuple[Array, Array]:
        """The offspring along the edge, and their sigma."""
        rates = self.system.evaluate(self.formulas, self.state, generation, self.maps)
        densities = np.array([self.state[i] for i in self.stages])
        by_kind = rates.reshape(len(densities), -1, *rates.shape[1:]).swapaxes(0, 1)
        dying, sigma, births, landing = np.where(densities > 0, by_kind, 0.0)
        fits = (np.abs(dying - 0.5) <= 0.5 + ROUNDING) & (sigma >= 0) & (sigma < np.inf)
        if not fits.all():
            name = self.system.names[self.stages[fits.all(axis=(1, 2)).argmin()]]
            others = ", a flow to another stage out of range" * bool(self.system.census.stages)
            raise SimulationError(
                f"At its fixed density on the {self.side} edge, {name!r} has a chance of dying "
                f"outside 0 to 1{others}, or no valid dispersal, at t = {generation}. "
                "Lower that density."
            )
        # If the model gives it no births, all the stages that can fly get as many.
        births = np.where(births.sum(axis=0) > 0, births, sigma > 0)
        own, established = self.stages.index(self.index), (births * landing).sum(axis=0)
        share = np.divide(births[own], established, out=0 * established, where=established > 0)
        return share * (densities * dying.clip(0, 1)).sum(axis=0), sigma[own]

    def _work_out(self, generation: int) -> Array:
        (offspring, sigma), total = self._setting_out(generation), np.zeros(self.reached.shape)
        for width, share in self.dispersal.by_width(sigma):
            for rows, spread in self.dispersal.spreads(width):
                own = np.broadcast_to(rows, total.shape)[STRIPS[self.side]]
                sent = (offspring * share * own * self.brought).ravel()
                if sent.any():
                    total += _over_edge(spread, self.dispersal.ends, self.side, sent)
        if self.index in self.system.landing:
            nobody = np.zeros((len(self.state), 1, 1))
            total *= self.system.evaluate([self.system.landing[self.index]], nobody, generation)[0]
        return np.asarray(total * self.reached)


def _nearest_habitat(landscape: Landscape, side: str) -> tuple[Any, ...]:
    """Its row and column, for each cell along that side."""
    if landscape.mask[STRIPS[side]].all():
        return STRIPS[side]
    from scipy.ndimage import distance_transform_edt

    cell = landscape.geometry.height, float(landscape.geometry.widths.mean())
    places = distance_transform_edt(~landscape.mask, cell, False, True)
    return tuple(place[STRIPS[side]] for place in places)


def _over_edge(spread: FixedDispersal, ends: Mapping[str, str], side: str, sent: Array) -> Array:
    """Arrivals from ground that goes on for ever, with `sent` offspring along the edge."""
    inward = 0 if side in SIDES["y"] else -1
    axis, at_low = spread.axes[inward], side in ("left", "bottom")
    if len(spread.axes) == 1:
        return np.asarray(sent * _from_beyond(spread.tables[0], axis, at_low))
    if len(spread.tables) == 1:
        table = _from_beyond(np.moveaxis(spread.tables[0], inward, 0), axis, at_low).T
    else:
        depths = _from_beyond(spread.tables[inward], axis, at_low)
        table = np.outer(spread.tables[-1 - inward], depths)
    along = spread.axes[-1 - inward]
    shares = along.folded(table, 0)
    reach, sources = len(shares) - 1, along.sources(len(shares) - 1)
    shifted = np.lib.stride_tricks.sliding_window_view(np.append(sent, 0)[sources], along.cells)
    arrivals = shifted[reach:].T @ shares + shifted[:reach][::-1].T @ shares[1:]
    for end, neighbour in zip((0, -1), SIDES["x" if inward == 0 else "y"], strict=True):
        if ends[neighbour] == FIXED:  # Two mainlands share the corner between them.
            arrivals += sent[end] / 2 * _from_beyond(table, along, end == 0)
    return np.asarray(arrivals.T if inward == 0 else arrivals)


def _from_beyond(shares: Array, axis: Edges, at_low: bool) -> Array:
    """For each cell, the shares (by offset, first) summed over all the places past one end."""
    tails = np.zeros((2 * axis.cells, *shares.shape[1:]))
    farther = np.cumsum(shares[:0:-1], axis=0)[::-1][: len(tails)]
    tails[: len(farther)] = farther
    mirrored = "reflecting" in (axis.low, axis.high)
    summed = tails[: axis.cells] + mirrored * tails[axis.cells :][::-1]
    return summed if at_low else summed[::-1]
