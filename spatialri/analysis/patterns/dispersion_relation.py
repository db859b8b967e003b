"""Does a small disturbance of a uniform equilibrium grow, and at what wavelength?"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

from spatialri.analysis.patterns.linearisation import EPSILON
from spatialri.analysis.patterns.results import Dispersion, Relation
from spatialri.analysis.phase.dynamics import scenario_of
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.phase.words import point
from spatialri.analysis.sources import breeding_together
from spatialri.engine.discretisations.discretisation import (
    AT_ONCE,
    BOUNDLESS,
    TRACE,
    generation_slopes,
    when_rare,
)
from spatialri.errors import InputError, quote
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_whole
from spatialri.model.symbols import Finite
from spatialri.phase import Equilibrium
from spatialri.space.kernels import kernels_of
from spatialri.space.landscape import Landscape
from spatialri.space.system import System, lay_out
from spatialri.wording import listed

# MERGED
# How a wave of wavenumber k grows on a uniform state, in an unbounded continuous habitat.
#
# In continuous time its rates are the eigenvalues of J - k^2 D. D holds the mobilities, and under
# departure movement also n_i dm_i/dn_j: a crowd of one species drives another away. In generations
# the kernel's Fourier transform damps the offspring's part of the Jacobian.
_PER_DECADE = 24


class Waves:
    """With `rough`, kernels are integrated half as finely, for an estimate of the error."""

    def __init__(self, system: System, state: Array, rough: bool = False) -> None:
        self.system, self.rough = system, rough
        self.generations = system.model.time == "generations"
        present = np.flatnonzero(state > 0)
        # Each absent variable is tried alone and as a trace, for the limit of rates that are 0/0.
        blocks: list[tuple[Any, Array]] = [(present, state)] if len(present) else []
        blocks += [([i], state + TRACE * np.eye(len(state))[i]) for i in np.flatnonzero(state <= 0)]
        self.blocks = [_Block(system, np.array(members), at) for members, at in blocks]
        sizes = [block.size for block in self.blocks if block.zero < block.size < BOUNDLESS]
        self.scale = max(sizes, default=1.0)
        self.zero = max((b.zero for b in self.blocks if b.size < BOUNDLESS), default=0.0)
        """Rates smaller than this are taken for zero."""

    def leading(self, wavenumbers: Any) -> Any:
        """Growth + i x the angle turned, per unit of time or per generation."""
        k = np.atleast_1d(np.asarray(wavenumbers, dtype=float))
        values = np.hstack([np.linalg.eigvals(self._matrices(block, k)) for block in self.blocks])
        if self.generations:
            values = np.log(np.maximum(np.abs(values), 1e-300)) + 1j * np.angle(values)
        best = values[range(len(k)), values.real.argmax(axis=1)]
        return best.real + 1j * np.abs(best.imag)

    def rate(self, wavenumber: float) -> float:
        return float(self.leading(wavenumber)[0].real)

    def rounding(self, wavenumbers: Any) -> Any:
        fastest = 0.0 if self.generations else max(np.abs(b.spread).max() for b in self.blocks)
        return self.zero + 20 * EPSILON * fastest * np.square(wavenumbers)

    @property
    def backward(self) -> bool:
        """Whether some mix of densities moves up its own gradient."""
        return not self.generations and any(
            np.linalg.eigvals(block.spread).real.min() < -1e-12 * np.abs(block.spread).max()
            for block in self.blocks
        )

    def wavenumbers(self) -> Array:
        """From 0, through waves too long for movement to matter, to the limit of short ones."""
        reach = np.concatenate([np.abs(np.linalg.eigvals(b.spread)) for b in self.blocks])
        reach = np.append(reach, [np.abs(block.spread).max() for block in self.blocks])
        reach = reach[reach > max(1e-12 * reach.max(), 1e-30)]
        if not len(reach):
            return np.linspace(0, 1, 5)
        if self.generations:
            low, high = 1e-3 / reach.max(), 1e3 / reach.min()
            # A kernel with a rim has a transform that swings from sign to sign.
            extra = np.outer(1 / np.unique(reach), np.arange(0.1, 20, 0.1)).ravel()
        else:
            slowest = min(block.slowest for block in self.blocks)
            low, extra = np.sqrt(1e-6 * min(slowest, self.scale) / reach.max()), np.zeros(0)
            high = np.sqrt(self.scale * min(1e7 / reach.min(), 1e10 / reach.max()))
        count = int(_PER_DECADE * np.log10(high / low))
        return np.unique([0.0, *np.geomspace(low, high, count), *extra])

    def _matrices(self, block: _Block, k: Array) -> Array:
        if not self.generations:
            return np.asarray(block.births - block.deaths - k[:, None, None] ** 2 * block.spread)
        matrices = np.tile(np.eye(len(block.members)) - block.deaths, (len(k), 1, 1))
        kernels, dimensions = kernels_of(self.system.model), self.system.landscape.dimensions
        for row, index in enumerate(block.members):
            transform, shape = kernels[index].transform, (dimensions, self.rough)
            sigma = block.spread[row, row]
            matrices[:, row] += np.outer(transform(k * sigma, *shape), block.births[row])
            if block.widening[row].any():
                wider, narrower = (transform(k * sigma + h, *shape) for h in (1e-5, -1e-5))
                matrices[:, row] += np.outer(k * (wider - narrower) / 2e-5, block.widening[row])
        return matrices


class _Block:
    """The slopes among variables that respond to one another, in units of their densities."""

    def __init__(self, system: System, members: Any, state: Array) -> None:
        self.members, count, variables = members, len(state), system.variables

        def at_state(formulas: Any) -> Array:
            return system.evaluate(formulas, state, 0.0, system.typical())

        def among(matrix: Array) -> Array:
            relative = matrix[np.ix_(members, members)]
            return np.asarray(relative * state[members] / state[members, None])

        births, deaths, widening = at_state(generation_slopes(variables)).reshape(3, count, count)
        self.births, self.deaths = among(births), among(deaths)
        self.spread = np.diag(at_state([v.mobility for v in variables])[members])
        if system.model.movement == "departure":
            self.spread += among(state[:, None] * widening)
        offspring = state * at_state([Finite(v.birth) for v in variables])
        self.widening = among(offspring[:, None] * widening)
        error: Any = 0.0
        if state[members[0]] == TRACE:
            *rates, error = when_rare(system, state, members[0], system.typical())
            self.births, self.deaths = np.clip(rates, -1e100, 1e100).reshape(2, 1, 1)
        self.zero = float(1e-9 * (np.abs(self.births) + np.abs(self.deaths)).max() + error)
        self.size = float(np.abs(self.births - self.deaths).max())
        if not np.isfinite([self.size, self.spread.sum()]).all():
            raise InputError(f"The model's rates have no slope at {state.round(6).tolist()}.")
        sizes = np.abs(np.linalg.eigvals(self.births - self.deaths))
        self.slowest = float(sizes[sizes > self.zero].min(initial=np.inf))


# MERGED
# The dispersion relation of one uniform state: its fastest wave, and those that grow.
_STATE_ERROR = 1e-10


def relation_of(system: System, state: Array, space: Landscape, note: str = "") -> Relation:
    waves = Waves(system, state)
    k = waves.wavenumbers()
    best, rate = fastest(waves, k)
    tilt = 1 + _STATE_ERROR * np.cos(np.arange(len(state)))
    other_best, other_rate = fastest(Waves(system, state * tilt, rough=True), k)
    error = abs(other_rate - rate) + 1e-3 * waves.zero
    short = best == k[-1]
    if short:
        error += abs(waves.rate(best / 2) - rate) + waves.rounding(best)
    unlimited = waves.backward or (short and rate > 1.5 * abs(waves.rate(best / 2)) + waves.scale)
    if unlimited or rate > max(error, waves.zero):
        growing = "short-wave" if short else "pattern" if best else "uniform"
        kind = "ill-posed" if unlimited else growing
    else:
        kind = "stable" if rate < -max(error, waves.zero) else "neutral"
    wave, turn = kind == "pattern", waves.leading(best)[0].imag
    bands = _bands(waves, np.union1d(k, [best])) if kind not in ("stable", "neutral") else ()
    shown = np.linspace(0, _extent(waves, k, best if wave else 0.0, bands), 301)
    uniform = waves.rate(0.0)
    if uniform > (np.log(BOUNDLESS) if waves.generations else BOUNDLESS):
        unlimited, uniform = True, np.inf
    if waves.generations and uniform < AT_ONCE:
        unlimited, uniform = rate < AT_ONCE, -np.inf
    return Relation(
        state=state,
        kind=kind,
        rate=None if unlimited else 0.0 if kind == "neutral" else rate,
        error=None if unlimited else max(error, waves.zero * (kind == "neutral")),
        wavelength=2 * np.pi / best if wave else None,
        wavelength_error=2 * np.pi * (abs(other_best / best - 1) + 1e-6) / best if wave else None,
        period=2 * np.pi / turn if turn > 1e3 * waves.zero and not unlimited else None,
        uniform_rate=uniform if abs(uniform) > waves.zero else 0.0,
        bands=bands,
        fitting=_fitting(waves, space, best, bands) if wave else None,
        curve=xr.DataArray(
            waves.leading(shown).real,
            {"wavenumber": shown},
            name="rate",
            attrs={"units": "per generation" if waves.generations else "per unit of time"},
        ),
        _leading=waves.leading,
        note=note,
    )


def fastest(waves: Waves, k: Array) -> tuple[float, float]:
    """The wavenumber that grows fastest, and its rate. The last of `k` stands for ever shorter."""
    rates, rounding = waves.leading(k).real, waves.rounding(k)
    found = [(0.0, float(rates[0]))]
    inner = rates[1:-1]
    peaks = 1 + np.flatnonzero((inner >= rates[:-2]) & (inner >= rates[2:]))
    for peak in peaks[np.argsort(-rates[peaks])[:4]]:
        top = minimize_scalar(
            lambda wavenumber: -waves.rate(wavenumber),
            bounds=(k[peak - 1], k[peak + 1]),
            options={"xatol": 1e-9 * k[peak]},
        )
        if -top.fun > rates[0] + rounding[peak]:
            found.append((float(top.x), -float(top.fun)))
    best, rate = max(found, key=lambda pair: pair[1])
    # Where the curve levels off, a peak above its limit may be only rounding.
    if rates[-1] > rates[0] + rounding[-1] and rates[-1] >= rate - rounding[-1]:
        return float(k[-1]), float(rates[-1])
    return best, rate


def _bands(waves: Waves, k: Array) -> tuple[tuple[float, float], ...]:
    def excess(wavenumber: float) -> float:
        return waves.rate(wavenumber) - float(waves.rounding(wavenumber))

    rates = waves.leading(k).real
    growing = rates > waves.rounding(k)
    if abs(rates[0]) <= waves.zero:  # A neutral state has no longest wave that grows.
        clear = int((np.abs(rates) > waves.rounding(k)).argmax())
        growing[:clear] = growing[clear]
    changes = np.flatnonzero(np.diff(growing))
    edges = [2 * np.pi / brentq(excess, k[i], k[i + 1], xtol=1e-12 * k[i + 1]) for i in changes]
    edges = [np.inf] * int(growing[0]) + edges + [0.0] * int(growing[-1])
    return tuple(zip(edges[1::2], edges[::2], strict=True))


def _extent(waves: Waves, k: Array, best: float, bands: Any) -> float:
    """The highest wavenumber worth drawing."""
    edges = [2 * np.pi / edge for band in bands[:3] for edge in band if 0 < edge < np.inf]
    if edges or best:
        return float(max([2 * best, *((1.5 if bands[-1][0] else 4) * edge for edge in edges)]))
    moved = np.abs(waves.leading(k).real - waves.rate(0.0))
    enough = min(0.9 * moved.max(), 2.0 if waves.generations else waves.scale)
    return float(k[(moved >= enough).argmax()] or k[-1]) * (3 if waves.backward else 1)


def _fitting(waves: Waves, space: Landscape, best: float, bands: Any) -> tuple[float, float] | None:
    """Reflecting edges admit half waves, and periodic ones whole waves."""
    if not space.dimensions or space.has_barriers or space.geographic or not space.is_closed:
        return None
    steps = [np.pi * (1 + p) / size for size, p in zip(space.size, space.periodic, strict=False)]
    top = max(2 * best, *(2 * np.pi / band[0] for band in bands if band[0]), 0.0)
    counts = [int(top / step) + 2 for step in steps]
    if np.prod(counts, dtype=float) > 4e6:  # So many fit that it makes no difference.
        return None
    axes = np.meshgrid(*(step * np.arange(n) for step, n in zip(steps, counts, strict=True)))
    k = np.unique(np.sqrt(np.square(axes).sum(axis=0)))
    k = np.union1d(k[np.argsort(np.abs(k - best))[:200]], k[:: 1 + len(k) // 200])
    rates = waves.leading(k).real
    rate, wavenumber = float(rates.max()), float(k[rates.argmax()])
    return 2 * np.pi / wavenumber if wavenumber else np.inf, rate * (abs(rate) > waves.zero)


_NEAR = 0.02


def dispersion(model: Any, space: Any = None, *, at: Any = None) -> Dispersion:
    """The rate at which waves of each length grow on each uniform equilibrium.

    `at` picks one: its number in `equilibria`, from 1, or its densities, which on a line of
    equilibria may be any point. Otherwise a line is judged where waves grow fastest.
    """
    scenario = scenario_of(model, space)
    space = scenario.space
    system = lay_out(scenario.model, space if space.dimensions else Landscape.line(1.0, 7))
    if system.depends_on_time:
        raise InputError(
            "This model's rates depend on t, so it has no equilibrium to disturb. Set the "
            "parameter that varies to one value."
        )
    mask = system.landscape.mask
    if any(np.ptp(values[mask]) > 0 for values in system.maps.values()):
        raise InputError(
            "A dispersion relation needs a habitat that is the same everywhere, and here a "
            "parameter varies from place to place. Set it to one value, or use `spatialri steady`."
        )
    found, notes = equilibria(scenario.model, space), []
    chosen = (
        [_least_stable(system, each) for each in found] if at is None else [_at(system, found, at)]
    )
    for state, _ in list(chosen):
        if stages := breeding_together(system, np.flatnonzero(state == 0).tolist()):
            reason = (
                f"Waves on {point(state)} are not worked out: {listed(stages)} are absent there "
                "and give birth to each other, so they cannot be tried one at a time."
            )
            if len(chosen) == 1:
                raise InputError(reason)
            chosen = [each for each in chosen if each[0] is not state]
            notes.append(reason)
    if not space.is_closed:
        notes.append(
            "This holds far from open edges and lethal ground. For the whole habitat use `steady`."
        )
    if space.geographic:
        notes.append("Wavelengths are in kilometres, and the Earth's curvature is left out.")
    if scenario.events:
        notes.append("Events are left out.")
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("Noise is left out.")
    if at is None and not found.complete:
        notes.append("The search for equilibria is no proof that there are no others.")
    for state, _ in chosen:
        mobility = system.evaluate(
            [v.mobility for v in system.variables], state, 0, system.typical()
        )
        if not (np.isfinite(mobility) & (mobility >= 0)).all():
            raise InputError(
                f"At the equilibrium {state.round(6).tolist()} the mobilities are "
                f"{mobility.round(6).tolist()}, but each must be finite and not negative."
            )
    relations = tuple(relation_of(system, state, space, note) for state, note in chosen)
    return Dispersion(relations, system.names, tuple(notes))


def _least_stable(system: System, equilibrium: Equilibrium) -> tuple[Array, str]:
    if equilibrium.points is None:
        several = equilibrium.kind == "singular" and (equilibrium.density == 0).sum() > 1
        note = "Absent species are tried one at a time." if several else ""
        if equilibrium.kind == "non-hyperbolic":
            note = f"Beyond first order, the well-mixed equilibrium is {equilibrium.stability}."
        return equilibrium.state, note

    def growth(state: Array) -> tuple[bool, float]:
        waves = Waves(system, state)
        k = waves.wavenumbers()
        if waves.backward:
            return True, -min(np.linalg.eigvals(b.spread).real.min() for b in waves.blocks)
        return False, max(0.0, float((waves.leading(k).real - waves.rounding(k)).max()))

    points = equilibrium.points[:: 1 + len(equilibrium.points) // 150]
    worst = max([equilibrium.state, *points], key=growth)
    kind, count = equilibrium.kind, len(points)
    if any(growth(worst)):
        return worst, f"This is the least stable of {count} points on a {kind} of equilibria."
    return worst, f"It lies on a {kind} of equilibria, and no wave grows at {count} points of that."


def _at(system: System, found: Sequence[Equilibrium], at: Any) -> tuple[Array, str]:
    if isinstance(at, Equilibrium):
        at = at.state
    if isinstance(at, numbers.Integral):
        return _least_stable(system, found[as_whole("at", at, low=1, high=len(found)) - 1])
    variables, sizes = system.variables, {len(system.species), len(system.compartments)}
    try:
        wanted = np.array(at, dtype=float)
    except (TypeError, ValueError):
        wanted = np.array(np.nan)
    if (
        wanted.ndim != 1
        or len(wanted) not in sizes
        or not (np.isfinite(wanted) & (wanted >= 0)).all()
    ):
        raise InputError(
            f"at must be the number of an equilibrium, or a list of {len(system.species)} "
            f"densities that are not negative, not {quote(at)}."
        )
    if len(wanted) == len(variables):
        slots = [
            slot for v in variables for slot in (v.symbol * v.birth + v.supply, v.symbol * v.death)
        ]
        gains, losses = system.evaluate(slots, wanted, 0.0, system.typical()).reshape(-1, 2).T
        if (np.abs(gains - losses) <= 1e-11 * (np.abs(gains) + np.abs(losses))).all():
            return wanted, ""
    states = [
        s for each in found for s in (each.state, *([] if each.points is None else each.points))
    ]
    gaps = [np.abs(state[: len(wanted)] - wanted).max() for state in states]
    if min(gaps, default=np.inf) > _NEAR * wanted.max():
        known = "; ".join(map(str, found)) or "none"
        raise InputError(f"{quote(at)} is not an equilibrium of this model. It has: {known}.")
    return states[int(np.argmin(gaps))], ""
