"""Any model on rings: its rate of change, its exact Jacobian and its course in time.

States are arrays (variable, ring). A variable that is absent everywhere takes no part, so it stays
exactly absent. In generations the change is that over one generation.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.integrate import ODEintWarning, odeint

from spatialri.engine.preflight import ROUNDING
from spatialri.errors import InputError, SimulationError
from spatialri.model.numeric import Array, numpy_function
from spatialri.model.symbols import Finite
from spatialri.space.kernels import Kernel, kernels_of, profile
from spatialri.space.system import System

# MERGED
# A strip or a disc, reduced to the distance from its middle.
_NEGLIGIBLE = 1e-12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_PAIRS_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class Rings:
    """Cells between `edges`, which start at 0. Beyond the last, ground is lethal or alike."""

    edges: Array
    disc: bool
    lethal: bool
    on_plane: bool = False
    """Whether a strip lies in a plane rather than on a line, which changes a kernel's shape."""

    @cached_property
    def centres(self) -> Array:
        return np.asarray((self.edges[1:] + self.edges[:-1]) / 2)

    def within(self, distance: Any) -> Array:
        """The length or the area within a distance of the middle."""
        return np.asarray(np.pi * distance**2 if self.disc else 2 * distance)

    @cached_property
    def areas(self) -> Array:
        return np.diff(self.within(self.edges))

    @cached_property
    def conductances(self) -> Array:
        """Of each cell's outer face: its length over the distance that it bridges."""
        faces = 2 * np.pi * self.edges[1:] if self.disc else np.full(len(self.centres), 2.0)
        faces[-1] *= self.lethal
        return np.asarray(faces / np.diff(self.centres, append=self.edges[-1]))

    def cover(self, distance: float) -> Array:
        """The share of each cell within a distance of the middle."""
        return np.asarray(np.diff(self.within(np.minimum(self.edges, distance))) / self.areas)

    def dispersal(self, kernel: Kernel, sigma: float) -> Any:
        """The sparse matrix that turns offspring born into offspring settled."""
        if not sigma:
            return sparse.eye_array(len(self.centres), format="csr")
        centres, edges = self.centres / sigma, self.edges[1:] / sigma
        dimensions = 2 if self.disc or self.on_plane else 1
        distances, beyond = _flights(kernel, dimensions, self.disc)
        reach = distances[np.argmax(beyond < _NEGLIGIBLE) or -1]

        def farther(distance: Array) -> Array:
            return np.asarray(np.interp(distance, distances, beyond))

        # A kernel is symmetric, so a place receives from a ring what it would send to it.
        firsts = np.searchsorted(edges, centres - reach)
        counts = np.minimum(np.searchsorted(edges, centres + reach) + 1, len(edges)) - firsts
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.repeat(np.arange(len(centres)), counts)
        columns = np.arange(starts[-1]) - starts[rows] + firsts[rows]
        inside = np.empty(len(rows))
        for first in range(0, len(rows), _PAIRS_AT_ONCE):
            part = slice(first, first + _PAIRS_AT_ONCE)
            source, edge = centres[rows[part]], edges[columns[part]]
            if self.disc:
                crossing = _across_circle(source, edge, farther, reach)
            else:
                near = np.sign(edge - source) * farther(np.abs(edge - source))
                crossing = (near + farther(edge + source)) / 2
            inside[part] = (source < edge) - crossing
        if not self.lethal:
            inside[starts[1:] - 1] = 1.0
        shares = np.diff(inside, prepend=0.0)
        shares[starts[:-1]] = inside[starts[:-1]]
        return sparse.csr_array((np.maximum(shares, 0.0), columns, starts), (len(centres),) * 2)


@lru_cache(maxsize=8)
def _flights(kernel: Kernel, dimensions: int, radial: bool) -> tuple[Array, Array]:
    """Distances in units of sigma, and the share that flies farther, in all or along one axis."""
    shape = profile(kernel, dimensions)
    step = 5e-4
    distances = shape.sd * np.exp(np.arange(-25, 20, step))
    if radial:
        parts = kernel.height(distances, 2) * distances**2
        beyond = np.cumsum(parts[::-1])[::-1] - parts / 2
    else:
        beyond = shape.tail(distances)
    return distances / shape.sd, beyond / beyond[0]


def _across_circle(source: Array, edge: Array, farther: Any, reach: float) -> Array:
    """The net share of offspring from `source` that fly outwards over the circle `edge`.

    It is an integral round the circle, with nodes crowded where that is nearest to the source.
    """
    source, edge = source[:, None], edge[:, None]
    gap, mean = edge - source, np.sqrt(source * edge)
    nearest = np.abs(gap) / mean
    span = np.arcsinh(2 * np.arcsin(np.minimum(reach / (2 * mean), 1.0)) / nearest)
    stretched = span * (_NODES + 1) / 2
    bend = 2 * np.sin(nearest * np.sinh(stretched) / 2) ** 2
    squared = gap**2 + 2 * mean**2 * bend
    turning = edge * (gap + source * bend) / squared * nearest * np.cosh(stretched) * span
    return np.asarray((farther(np.sqrt(squared)) * turning) @ _WEIGHTS / (2 * np.pi))


RARE = 1e-100
"""Stands for the limit of low density, since at zero itself 0/0 counts as 0."""
_RUNGS_PER_DOUBLING = 8


@lru_cache(maxsize=16)
def _formulas(system: System, slopes: bool) -> Callable[[Array], Array]:
    """Birth, death, supply and mobility: (4, variable, ring), or (4, variable, cause, ring)."""
    slots = ("birth", "death", "supply", "mobility")
    formulas = [sympy.S(getattr(v, slot)) for slot in slots for v in system.variables]
    if slopes:
        formulas = [Finite(formula.diff(n)) for formula in formulas for n in system.densities]
    free = set().union(*(formula.free_symbols for formula in formulas))
    used = tuple(symbol for symbol in system.constants if symbol in free)
    function = numpy_function(tuple(formulas), system.densities + used, system.densities)
    values = [np.asarray(system.constants[symbol]) for symbol in used]
    shape = (4, *(len(system.compartments),) * (1 + slopes), -1)
    return lambda state: function(*state, *values).reshape(shape)


def local_rates(system: System, state: Array) -> Array:
    return _formulas(system, False)(state)


class Radial:
    def __init__(self, system: System, rings: Rings) -> None:
        self.system, self.rings = system, rings
        self.generations = system.model.time == "generations"
        self.departure = system.model.movement == "departure"
        self.supplied = np.array([v.supply != 0 for v in system.variables])
        self.responsive = [sympy.S(v.mobility).has(*system.densities) for v in system.variables]
        self.kernels = kernels_of(system.model)
        self._rates, self._dispersal = _formulas(system, False), cache(rings.dispersal)

    def present(self, state: Array) -> Any:
        return np.flatnonzero(state.any(axis=1) | self.supplied)

    def _seen(self, state: Array, live: Any) -> Array:
        seen = np.maximum(state, 0.0)
        seen[live] += RARE
        return seen

    def change(self, state: Array, live: Any) -> Array:
        """Of the `live` variables alone."""
        birth, death, supply, mobility = self._rates(self._seen(state, live))[:, live]
        own = state[live]
        if self.generations:
            return np.asarray(self._disperse(own * birth, mobility, live) - own * death)
        moving = own * mobility if self.departure else own
        flux = -moving
        flux[:, :-1] += moving[:, 1:]
        flux *= self.rings.conductances * (1.0 if self.departure else _on_faces(mobility))
        flux[:, 1:] -= flux[:, :-1].copy()
        return np.asarray(own * (birth - death) + supply + flux / self.rings.areas)

    def _disperse(self, offspring: Array, sigmas: Array, live: Any) -> Array:
        settled = np.zeros_like(offspring)
        for row, index in enumerate(live):
            for matrix, share, _ in self._widths(index, sigmas[row]):
                settled[row] += matrix @ (offspring[row] * share)
        return settled

    def _widths(self, index: int, sigma: Array) -> Iterator[tuple[Any, Any, Any]]:
        """Dispersal matrices, the share of offspring that takes each, and its slope in sigma.

        A sigma that follows density mixes two fixed widths to the right variance, as in a run.
        """
        if not self.responsive[index] or not sigma.any():
            yield self._dispersal(self.kernels[index], float(sigma[0])), 1.0, 0.0
            return
        rungs = np.floor(_RUNGS_PER_DOUBLING * np.log2(np.maximum(sigma, sigma.max() / 64)))
        low, high = (2 ** ((rungs + up) / _RUNGS_PER_DOUBLING) for up in (0, 1))
        low[sigma < low * (1 - 1e-12)] = 0.0
        share, slope = (sigma**2 - low**2) / (high**2 - low**2), 2 * sigma / (high**2 - low**2)
        for width in np.union1d(low, high):
            sign = 1.0 * (high == width) - (low == width)
            matrix = self._dispersal(self.kernels[index], float(width))
            yield matrix, (low == width) + sign * share, sign * slope

    def jacobian(self, state: Array, live: Any, *, rare: bool = False) -> Array:
        """Dense, among the `live` variables. If they are `rare`, their densities have no effect."""
        seen, count = self._seen(state, live), state.shape[1]
        rates, slopes = self._rates(seen), _formulas(self.system, True)(seen)
        matrix = np.zeros((len(live), count, len(live), count))
        for row, index in enumerate(live):
            for column, cause in enumerate(live):
                effects = np.zeros((4, count)) if rare else slopes[:, index, cause]
                matrix[row, :, column] = self._block(
                    index, seen[index], rates[:, index], effects, index == cause
                )
        return matrix.reshape(len(live) * count, -1)

    def _block(self, index: int, own: Array, rates: Array, slopes: Array, same: bool) -> Array:
        births, deaths, _, moving = same * rates + own * slopes
        if self.generations:
            parts = (
                matrix.toarray() * (births * share + own * rates[0] * slope * slopes[3])
                for matrix, share, slope in self._widths(index, rates[3])
            )
            return np.asarray(sum(parts) - np.diag(deaths))
        # How the flux through a ring's outer face responds to that ring and to the next.
        if self.departure:
            inner, outer = -moving, moving[1:]
        else:
            mobility, rise = same * _on_faces(rates[3]), np.diff(own, append=0.0)
            inner = rise * slopes[3] * np.append(np.full(len(own) - 1, 0.5), 1.0) - mobility
            outer = rise[:-1] * slopes[3, 1:] / 2 + mobility[:-1]
        flux = self.rings.conductances[:, None] * (np.diag(inner) + np.diag(outer, 1))
        movement = np.diff(flux, axis=0, prepend=0.0) / self.rings.areas[:, None]
        return np.asarray(movement + np.diag(births - deaths + slopes[2]))

    def leading_rate(self, state: Array, live: Any, *, rare: bool = False) -> complex:
        """The eigenvalue of the fastest disturbance; in generations, the log of its multiplier."""
        if not len(live):
            return complex(-np.inf)
        values = np.linalg.eigvals(self.jacobian(state, live, rare=rare)).astype(complex)
        if self.generations:
            values = np.log(values + 1 + 1e-300 * (values == -1))
        return complex(values[values.real.argmax()])

    def rare_rate(self, state: Array, index: int) -> float:
        """The long-run growth of a variable that is absent from the state, when it arrives."""
        return self.leading_rate(state, [index], rare=True).real

    def next_generation(self, state: Array, share: Any = 1.0) -> Array:
        """What a `share` of each ring, at this state, leaves to the next generation."""
        live, result = self.present(state), np.zeros_like(state)
        birth, death, _, sigma = self._rates(self._seen(state, live))[:, live]
        if not (
            birth.min(initial=0) >= -ROUNDING and (np.abs(death - 0.5) <= 0.5 + ROUNDING).all()
        ):
            raise InputError(
                "In generations births must not be negative and the chance of death must lie "
                f"between 0 and 1, which fails at some density up to {state.max():.3g}."
            )
        own = state[live] * share
        result[live] = self._disperse(own * birth, sigma, live) + own * (1 - death)
        return np.where(result < RARE, 0.0, result)

    def course(self, state: Array, times: Array, negligible: Array) -> Array:
        """The states at `times`, which start at 0, given an error that each variable can bear."""
        frames, live = np.repeat(state[None], len(times), axis=0), self.present(state)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.generations:
                for frame, steps in enumerate(np.diff(np.round(times)).astype(int), 1):
                    for _ in range(steps):
                        state = np.minimum(self.next_generation(state), 1 / RARE)
                    frames[frame] = state
            elif len(live):
                frames[:, live] = self._integrate(state.copy(), live, times, negligible)
        if not (frames < 1 / RARE).all():
            raise SimulationError("Densities grow without bound, or the rates are undefined.")
        return frames

    def _integrate(self, state: Array, live: Any, times: Array, negligible: Array) -> Array:
        def change(flat: Array, _: float) -> Array:
            state[live] = flat.reshape(-1, len(live)).T
            return self.change(state, live).T.ravel()

        band = min(2 * len(live), state[live].size) - 1
        floor = np.tile(negligible[live], state.shape[1])
        options = {"ml": band, "mu": band, "rtol": 1e-7, "atol": floor, "mxstep": 50_000}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                flat = odeint(change, state[live].T.ravel(), times, **options)
            except ODEintWarning:
                raise SimulationError(
                    "A trial run stalled: densities grow without bound, or the rates jump or are "
                    f"undefined, near a density of {np.nanmax(state, initial=0):.3g}."
                ) from None
        frames = flat.reshape(len(times), -1, len(live)).transpose(0, 2, 1)
        return np.asarray(np.maximum(frames, 0.0))


def _on_faces(mobility: Array) -> Array:
    faces = mobility.copy()
    faces[..., :-1] = (mobility[..., 1:] + mobility[..., :-1]) / 2
    return faces
