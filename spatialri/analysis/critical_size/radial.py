"""Any model on a strip or a disc, by finite volumes on rings around its middle.

    continuous time:  dn/dt = change(n) + div(conductivity grad(potential))
    generations:      n' = dispersal(gains) + n - losses

The scheme is of second order, and its Jacobian is exact. Runs use LSODA. States are arrays
(compartment, ring). A population that is absent everywhere takes no part, and so stays absent.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import ODEintWarning, odeint

from spatialri.analysis.fronts.homogeneous import BOUNDLESS
from spatialri.engine.dispersal.offspring import on_ladder, on_ladder_with_slopes
from spatialri.engine.preflight import ROUNDING
from spatialri.errors import InputError, SimulationError
from spatialri.model.populations import Populations
from spatialri.model.projection import leading, projection_at, projection_when_rare, rare_members
from spatialri.model.rates import CANCELLATION, TRACE, LocalRates, Quantity
from spatialri.numerics import TINY, Array
from spatialri.space.kernels import Kernel, profile
from spatialri.space.system import System

_NEGLIGIBLE = 1e-12
"""The share of offspring that fly beyond a kernel's reach."""
_TABLE_STEP = 5e-4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_PAIRS_AT_ONCE = 1 << 15
_MOST_DENSE = 128
"""Up to this many rings, a dense matrix is quicker to make and to apply than a sparse one."""
_RUN_TOLERANCE = 1e-7
_MOST_ITERATIONS, _UNDAMPED_ITERATIONS, _SAME_MATRIX = 100, 5, 1e-7
_NO_SHARE = 1e-12
"""Of an eigenvector."""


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

    def within(self, distance: Array) -> Array:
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

    def dispersal(self, kernel: Kernel, sigma: float) -> Array | sparse.csr_array:
        """The matrix that turns offspring born into offspring settled."""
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
        shares, shape = np.maximum(shares, 0.0), (len(centres), len(centres))
        if len(centres) > _MOST_DENSE:
            return sparse.csr_array((shares, columns, starts), shape)
        matrix = np.zeros(shape)
        matrix[rows, columns] = shares
        return matrix


@lru_cache(maxsize=8)
def _flights(kernel: Kernel, dimensions: int, radial: bool) -> tuple[Array, Array]:
    """Distances in units of sigma, and the share that flies farther, in all or along one axis."""
    shape = profile(kernel, dimensions)
    distances = shape.sd * np.exp(np.arange(-25, 20, _TABLE_STEP))
    if radial:
        parts = kernel.height(distances, 2) * distances**2
        beyond = np.cumsum(parts[::-1])[::-1] - parts / 2
    else:
        beyond = shape.tail(distances)
    return distances / shape.sd, beyond / beyond[0]


def _across_circle(
    source: Array, edge: Array, farther: Callable[[Array], Array], reach: float
) -> Array:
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


@lru_cache(maxsize=64)
def _rates_of(system: System, live: tuple[int, ...]) -> LocalRates:
    return system.rates.only(live)


def _ladder_unit(sigma: Array) -> float:
    """A power of two, so that the ladder's widths stay where they are as sigma changes."""
    return 2.0 ** math.floor(math.log2(sigma.max() / 32))


class _Rare(NamedTuple):
    """The rates of a population in the limit of low density."""

    births: Array
    """(ring, to, from), as in a `Projection`."""
    transitions: Array
    shares: Array
    """(ring, stage)"""
    movement: Array
    """(quantity, stage, ring): sigma, or else conductivity and motility."""


class Radial:
    """A system without maps, on rings. `live` lists the compartments that take part."""

    def __init__(
        self, system: System, rings: Rings, populations: Populations | None = None
    ) -> None:
        self.system, self.rings, self.generations = system, rings, system.generations
        self.populations = populations or system.census.populations
        supplies = enumerate(system.rates.formulas("supply"))
        self.supplied = np.array(
            [i >= system.census.organisms and each != 0 for i, each in supplies]
        )
        """The fields that are never absent. A species that is born to another is an invader."""
        self._responsive = [f.has(*system.densities) for f in system.rates.formulas("mobility")]
        self._kernels, self._dispersal = system.kernels, cache(rings.dispersal)

    def present(self, state: Array) -> list[int]:
        """With the empty stages of a species that is there, and the hybrids of two."""
        there = self.populations.occupied(self.populations.present(state))
        return list(np.flatnonzero(there | self.supplied).tolist())

    def arriving(self, state: Array, index: int) -> list[int]:
        """The compartments that a population fills when it arrives in a state."""
        return rare_members(self.system.rates, state, self.populations, index)

    def _rates(self, own: Array, live: Sequence[int], *others: Quantity) -> Array:
        """Birth, death and supply too, which keep the change linear where a density is negative."""
        least: Array | float = TRACE
        if self.generations and self.system.census.stages:
            # An empty stage beside a full one stays empty: a trace of males would be mates.
            least = np.where(self.populations.kin[np.ix_(live, live)] @ (own > 0), 0.0, TRACE)
        rates = _rates_of(self.system, tuple(live))
        return rates.values(np.maximum(own, least), "birth", "death", "supply", *others)

    def change(self, own: Array, live: Sequence[int]) -> Array:
        """dn/dt, or the change over a generation, for the densities of the live compartments."""
        if self.generations:
            birth, death, supply, grown, sigma = self._rates(own, live, "transfers", "mobility")
            settled = self._disperse(own * birth + (supply - grown), sigma, live)
            return np.asarray(settled + grown - own * death)
        birth, death, supply, conductivity, motility = self._rates(
            own, live, "conductivity", "motility"
        )
        potential = own * motility
        inflow = -potential  # Over each ring's outer face. Beyond the last ring there is nobody.
        inflow[:, :-1] += potential[:, 1:]
        inflow *= self.rings.conductances * _on_faces(conductivity)
        inflow[:, 1:] -= inflow[:, :-1].copy()
        return np.asarray(own * (birth - death) + supply + inflow / self.rings.areas)

    def _disperse(self, offspring: Array, sigmas: Array, live: Sequence[int]) -> Array:
        settled = np.zeros_like(offspring)
        for row, (index, sigma) in enumerate(zip(live, sigmas, strict=True)):
            widths = on_ladder(sigma, _ladder_unit(sigma)) if self._varies(index, sigma) else None
            for width, share in widths or [(float(sigma[0]), np.ones(1))]:
                matrix = self._dispersal(self._kernels[index], width)
                settled[row] += matrix @ (offspring[row] * share)
        return settled

    def _varies(self, index: int, sigma: Array) -> bool:
        """Whether sigma follows density. As in a run, each ring then mixes two fixed widths."""
        return self._responsive[index] and bool(sigma.any())

    def jacobian(self, own: Array, live: Sequence[int]) -> Array:
        """Of `change`, as a dense matrix."""
        rates, own = _rates_of(self.system, tuple(live)), np.maximum(own, TRACE)
        quantities: tuple[Quantity, ...] = ("potential", "conductivity", "change")
        quantities = ("gains", "mobility", "losses") if self.generations else quantities
        moved, coefficient = rates.values(own, *quantities[:2])
        moved_slopes, coefficient_slopes, local = rates.slopes(own, *quantities)
        matrix, rings = np.empty(own.shape * 2), np.arange(own.shape[1])
        for row, index in enumerate(live):
            by_moved, by_coefficient = self._movement(index, moved[row], coefficient[row])
            matrix[row] = by_moved[:, None] * moved_slopes[row]
            if coefficient_slopes[row].any():
                matrix[row] += by_coefficient[:, None] * coefficient_slopes[row]
            matrix[row, rings, :, rings] += -local[row].T if self.generations else local[row].T
        return matrix.reshape(own.size, -1)

    def _movement(self, index: int, moved: Array, coefficient: Array) -> tuple[Array, Array]:
        """The slopes of a compartment's movement, (ring, ring responded to): against what moves
        (the offspring or the potential), and against its coefficient (sigma or conductivity)."""
        if self.generations:
            return self._dispersal_slopes(index, moved, coefficient)
        # The last face takes the whole of the last ring's coefficient, and the others half.
        faces, half_rise = _on_faces(coefficient), np.diff(moved, append=-moved[-1]) / 2
        return self._net_inflow(-faces, faces), self._net_inflow(half_rise, half_rise)

    def _net_inflow(self, inner: Array, outer: Array) -> Array:
        """From how the inflow over each ring's outer face responds to that ring and to the next."""
        conductances, areas = self.rings.conductances, self.rings.areas
        inner, outer, rings = conductances * inner, conductances * outer, np.arange(len(inner))
        matrix = np.diag((inner - np.append(0.0, outer[:-1])) / areas)
        matrix[rings[:-1], rings[1:]] = outer[:-1] / areas[:-1]
        matrix[rings[1:], rings[:-1]] = -inner[:-1] / areas[1:]
        return matrix

    def _dispersal_slopes(self, index: int, offspring: Array, sigma: Array) -> tuple[Array, Array]:
        kernel, (by_offspring, by_sigma) = self._kernels[index], np.zeros((2, *sigma.shape * 2))
        if not self._varies(index, sigma):
            return _dense(self._dispersal(kernel, float(sigma[0]))), by_sigma
        for width, share, slope in on_ladder_with_slopes(sigma, _ladder_unit(sigma)):
            if len(using := np.flatnonzero(share + np.abs(slope))):
                sources = slice(using[0], using[-1] + 1)
                columns = _dense(self._dispersal(kernel, width))[:, sources]
                by_offspring[:, sources] += columns * share[sources]
                by_sigma[:, sources] += columns * slope[sources]
        return by_offspring, by_sigma * offspring

    def _leading(self, jacobian: Array) -> complex:
        values = np.linalg.eigvals(jacobian).astype(complex)
        if self.generations:
            values = np.log(values + 1 + TINY * (values == -1))
        return complex(values[values.real.argmax()])

    def leading_rate(self, state: Array) -> complex:
        """The eigenvalue of the fastest disturbance; in generations, the log of its multiplier."""
        live = self.present(state)
        return self._leading(self.jacobian(state[live], live)) if live else complex(-np.inf)

    def rare_rate(self, state: Array, index: int) -> float:
        """The long-run growth of a population that is absent from the state, when it arrives.

        Births may depend on the ratio of its stages, which movement changes from ring to ring. So
        the matrix is iterated with its own eigenvector.
        """
        members = self.arriving(state, index)
        rare = self._when_rare(state, members)
        matrix = self._rare_jacobian(rare, members)
        if len(members) == 1:
            return self._leading(matrix).real
        for iteration in range(_MOST_ITERATIONS):
            growth, vector = leading(matrix)
            shares = vector.reshape(len(members), -1).T + TINY
            shares /= shares.sum(axis=1, keepdims=True)
            if iteration >= _UNDAMPED_ITERATIONS:
                shares = (shares + rare.shares) / 2
            rare = self._when_rare(state, members, shares)
            before, matrix = matrix, self._rare_jacobian(rare, members)
            least = _NO_SHARE * np.abs([rare.births, rare.transitions]).max()
            if np.allclose(matrix, before, _SAME_MATRIX, least):
                return math.log(max(1 + float(growth), TINY)) if self.generations else float(growth)
        raise SimulationError("The shares of the stages of a rare species do not settle.")

    def _when_rare(self, state: Array, members: list[int], shares: Array | None = None) -> _Rare:
        """By default with the stages in the shares that each ring would reach by itself."""
        rates, trial = self.system.rates, state.copy()
        if len(members) == 1:
            limits = np.clip(rates.when_rare(state, members[0]), -BOUNDLESS, BOUNDLESS)
            gain, death, growth = limits[..., None, None]
            births, transitions = (gain, -death) if self.generations else (growth, 0 * growth)
            shares = np.ones((state.shape[1], 1))
        else:
            if shares is None:
                shares = projection_when_rare(rates, state, members).distribution
            found = projection_at(rates, state, members, shares)
            births = np.where(found.unbounded[:, None, None], BOUNDLESS, found.births)
            transitions = found.transitions
        trial[members] = TRACE * np.maximum(shares.T, _NO_SHARE)
        moving: tuple[Quantity, ...] = ("conductivity", "motility")
        movement = rates.values(trial, *(("mobility",) if self.generations else moving))
        return _Rare(births, transitions, shares, movement[:, members])

    def _rare_jacobian(self, rare: _Rare, members: list[int]) -> Array:
        count, rings = len(members), np.arange(len(rare.shares))
        matrix = np.zeros((count, len(rings)) * 2)
        for row, index in enumerate(members):
            moves, _ = self._movement(index, np.zeros(len(rings)), rare.movement[0, row])
            if self.generations:
                matrix[row] = moves[:, None] * rare.births[:, row].T
            else:
                matrix[row, :, row] = moves * rare.movement[1, row]
        local = rare.transitions if self.generations else rare.births + rare.transitions
        matrix[:, rings, :, rings] += local
        return matrix.reshape(count * len(rings), -1)

    def refuge(self, state: Array, index: int, neutral: float) -> list[int]:
        """The compartments in which a rare population keeps its numbers if all who move are lost.

        It then grows in any habitat, though in a small one by less than an eigenvalue can show.
        A growth rate up to `neutral` counts as zero.
        """
        members = self.arriving(state, index)
        rare = self._when_rare(state, members)
        stays = rare.movement.min(axis=0).T <= 0
        for births, transitions, still in zip(rare.births, rare.transitions, stays, strict=True):
            if not (self.generations or still.any()):
                continue
            growth, reproductive_value = leading((births + transitions).T)
            kept = np.flatnonzero((reproductive_value > _NO_SHARE) & (still | self.generations))
            if growth > neutral and len(kept):
                left = (births * still[:, None] + transitions)[np.ix_(kept, kept)]
                rate, shares = leading(left)
                if rate >= -CANCELLATION * np.abs(left).max():
                    return [members[i] for i in kept[shares * leading(left.T)[1] > _NO_SHARE]]
        return []

    def next_generation(self, state: Array, share: Array | float = 1.0) -> Array:
        """What a `share` of each ring, at this state, leaves to the next generation."""
        live, result = self.present(state), np.zeros_like(state)
        if not live:
            return result
        own = state[live]
        birth, death, supply, grown, sigma = self._rates(own, live, "transfers", "mobility")
        fewest = min(birth.min(), ((supply - grown) / (1 + grown)).min())
        if not (fewest >= -ROUNDING and (np.abs(death - 0.5) <= 0.5 + ROUNDING).all()):
            raise InputError(
                "In generations births must not be negative and the chance of death must lie "
                f"between 0 and 1, which fails at some density up to {state.max():.3g}."
            )
        settled = self._disperse((own * birth + (supply - grown)) * share, sigma, live)
        result[live] = settled + grown * share + own * share * (1 - death)
        return np.where(result < TRACE, 0.0, result)

    def course(self, state: Array, times: Array, negligible: Array) -> Array:
        """The states at `times`, which start at 0, given each compartment's negligible error."""
        frames, live = np.repeat(state[None], len(times), axis=0), self.present(state)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.generations:
                for frame, steps in enumerate(np.diff(np.round(times)).astype(int), 1):
                    for _ in range(steps):
                        state = np.minimum(self.next_generation(state), BOUNDLESS)
                    frames[frame] = state
            elif live:
                frames[:, live] = self._integrate(state[live], live, times, negligible)
        if not (frames < BOUNDLESS).all():
            raise SimulationError("Densities grow without bound, or the rates are undefined.")
        return frames

    def _integrate(self, state: Array, live: list[int], times: Array, negligible: Array) -> Array:
        def change(flat: Array, _: float) -> Array:
            state[:] = flat.reshape(-1, len(live)).T
            return self.change(state, live).T.ravel()

        band = min(2 * len(live), state.size) - 1
        floor = np.tile(negligible[live], state.shape[1])
        options = {"ml": band, "mu": band, "rtol": _RUN_TOLERANCE, "atol": floor, "mxstep": 50_000}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                flat = odeint(change, state.T.flatten(), times, **options)
            except ODEintWarning:
                raise SimulationError(
                    "A trial run stalled: densities grow without bound, or the rates jump or are "
                    f"undefined, near a density of {np.nanmax(state, initial=0):.3g}."
                ) from None
        frames = flat.reshape(len(times), -1, len(live)).transpose(0, 2, 1)
        return np.asarray(np.maximum(frames, 0.0))


def _dense(matrix: Array | sparse.csr_array) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _on_faces(values: Array) -> Array:
    faces = values.copy()
    faces[..., :-1] = (values[..., 1:] + values[..., :-1]) / 2
    return faces
