"""The dispersion relation: how fast a small wave of wavenumber k grows on a uniform equilibrium.

This is Turing's linear analysis, in an unbounded habitat without a grid. In continuous time the
rates are the eigenvalues of J - k^2 D. D is the conductivity times the slope of the potential, so
it holds the mobilities and any cross-diffusion. In generations the kernel's Fourier transform damps
the offspring's part of the Jacobian J.

J is block triangular: one block holds all that is present, and each absent species has its own.
With stages that is its projection matrix when rare. Beside a species that it crosses with, it also
has the hybrids, which carry most of a rare allele. Sterile males that are absent stay so, and so
do hybrids where none are born.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize_scalar

from spatialri.analysis.patterns.results import Dispersion, Relation
from spatialri.analysis.patterns.steady_states import AT_ONCE, BOUNDLESS
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.phase.results import Equilibria, Equilibrium
from spatialri.errors import InputError, quote
from spatialri.model import features
from spatialri.model.census import Census
from spatialri.model.model import Model
from spatialri.model.parameters import as_whole
from spatialri.model.projection import LEAST_SHARE, projection_when_rare, rare_members
from spatialri.model.rates import RARE, RARER, LocalRates, limit_of, rare_density
from spatialri.model.transport import KernelDispersal
from spatialri.numerics import EPSILON, NEGLIGIBLE_RATE, TINY, Array, bracketing
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.space.system import System
from spatialri.wording import listed, point

DISPERSION = features.Support(
    "patterns.dispersion",
    (*features.BASIC, features.STAGES, features.HYBRIDS),
    refuses={
        **dict.fromkeys(
            (features.TIME_DEPENDENCE, features.TIME_DEPENDENT_MOVEMENT),
            "While rates depend on t there is no equilibrium to disturb. Set the parameter that "
            "varies to one value.",
        ),
        **dict.fromkeys(
            (features.PLACE_DEPENDENCE, features.ESTABLISHMENT),
            "It needs a habitat that is the same everywhere, and here a parameter varies from "
            "place to place. Set it to one value, or use `spatialri steady`.",
        ),
        features.TRAITS: "An absent species has no mean trait, and so no one rate of invasion. Put "
        "a number in the trait's place, or see whether a pattern forms from a slightly uneven "
        "start with `spatialri run` (sr.simulate).",
    },
    leaves_out={
        **dict.fromkeys(
            features.OPEN_EDGES,
            "This holds far from open edges and lethal ground. For the whole habitat use `steady`.",
        ),
        features.LONGITUDE_LATITUDE: "Wavelengths are in kilometres, and the Earth's curvature is "
        "left out.",
        features.EVENTS: "Events are left out.",
        **{each: each.left_out for each in (*features.NOISE, features.BARRIERS)},
    },
    limits={
        features.BIRTHS_WHERE_ABSENT: "not where those that give birth to each other are absent"
    },
)

_PER_DECADE = 24
_NEAR = 0.02
"""`at` picks an equilibrium within this share of its largest density."""
# Relative errors: of an equilibrium, the balance at one that is given, and a located wavenumber.
_STATE_ERROR, _BALANCE_ERROR, _PEAK_ERROR, _EDGE_ERROR = 1e-10, 1e-11, 1e-6, 1e-12
_STILL = 1e-12
"""Movement below this share of the fastest counts as none."""
_LEAST_MOVEMENT, _CENTRAL_STEP = 1e-30, 1e-5
_LONG_WAVE = 1e-6
"""In the longest wave that is tried, movement is this share of the slowest local rate."""
_MOST_BALANCINGS, _TIE = 8, 1 - 1e-9
_Bands = tuple[tuple[float, float], ...]


def dispersion(
    model: Model | Scenario | str,
    space: Landscape | None = None,
    *,
    at: int | ArrayLike | Equilibrium | None = None,
) -> Dispersion:
    """The rate at which waves of each length grow on each uniform equilibrium.

    Args:
        model: A model, a catalogue name or a Scenario.
        space: A landscape. It gives the layers, the dimensions and the waves that fit its edges.
        at: Picks one equilibrium: its number in `equilibria`, from 1, or its densities, which on a
            line of equilibria may be any point. Otherwise a line is judged at its least stable.
            Densities are by species, or by genotype, each with or without its stages.

    Returns:
        One Relation for each equilibrium, with rates per unit of time or per generation, and
        wavelengths in the landscape's unit (kilometres on the globe).
    """
    scenario = as_scenario(model, space)
    space = scenario.space
    system = lay_out(scenario.model, space if space.dimensions else Landscape.line(1.0, 7))
    remarks = list(DISPERSION.require(system, scenario))
    search = cache(partial(equilibria, scenario.model, space))
    rates, relations = system.typical_rates, []
    chosen = (
        [_at(system, search, at)]
        if at is not None
        else [_least_stable(system, e) for e in search()]
    )
    for state, remark in chosen:
        if mutual := _breeding_each_other(system, state):
            reason = (
                f"Waves on {point(system.census.populations.totals(state))} are not worked out: "
                f"{listed(mutual)} are absent there and give birth to each other, so they cannot "
                "be tried one at a time."
            )
            if len(chosen) == 1:
                raise DISPERSION.refusal(features.BIRTHS_WHERE_ABSENT, reason)
            remarks.append(reason)
            continue
        mobility = rates.values(state, "mobility")[0]
        if not (np.isfinite(mobility) & (mobility >= 0)).all():
            raise InputError(
                f"At the equilibrium {state.round(6).tolist()} the mobilities are "
                f"{mobility.round(6).tolist()}, but each must be finite and not negative."
            )
        relations.append(_relation(system, state, space, remark))
    if at is None and not search().complete:
        remarks.append("The search for equilibria is no proof that there are no others.")
    return Dispersion(tuple(relations), system.names, remarks=tuple(remarks))


def _breeding_each_other(system: System, state: Array) -> list[str]:
    """The absent species that form a loop of births. With stages, any two that might."""
    census, born = system.census, {system.census.owners[i] for i in system.born_where_absent}
    absent = [i for i in np.flatnonzero(census.densities(state) == 0).tolist() if i in born]
    loop = absent if census.stages else system.typical_rates.supplying_each_other(absent)
    return [census.species[index] for index in loop if len(loop) > 1]


def _least_stable(system: System, equilibrium: Equilibrium) -> tuple[Array, str]:
    if equilibrium.points is None:
        several = equilibrium.kind == "singular" and (equilibrium.density == 0).sum() > 1
        remark = "Absent species are tried one at a time." if several else ""
        if equilibrium.kind == "non-hyperbolic":
            remark = f"Beyond first order, the well-mixed equilibrium is {equilibrium.stability}."
        return equilibrium.state, remark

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


def _at(system: System, search: Callable[[], Equilibria], at: Any) -> tuple[Array, str]:
    census = system.census
    if isinstance(at, numbers.Integral):
        return _least_stable(system, search()[as_whole("at", at, low=1, high=len(search())) - 1])
    wanted, seen = _as_densities(census, at.state if isinstance(at, Equilibrium) else at)
    if np.array_equal(seen, np.eye(len(census.names))) and _is_balanced(
        system.typical_rates, wanted
    ):
        return wanted, ""
    states = [s for e in search() for s in (e.state, *([] if e.points is None else e.points))]
    gaps = [np.abs(seen @ state - wanted).max() for state in states]
    if min(gaps, default=np.inf) > _NEAR * wanted.max():
        known = "; ".join(map(str, search())) or "none"
        raise InputError(f"{quote(at)} is not an equilibrium of this model. It has: {known}.")
    nearest = states[int(np.argmin(gaps))]
    if census.is_structured and not any(nearest is e.state and e.points is None for e in search()):
        nearest = _along_line(system.typical_rates, nearest, seen, wanted)
    return nearest, ""


def _as_densities(census: Census, given: Any) -> tuple[Array, Array]:
    """One row that may go on to the fields, and the matrix that turns a state into such a row."""
    if isinstance(given, xr.DataArray) and "stage" in given.dims:
        given = given.transpose(..., "stage")
    try:
        wanted = np.array(given, dtype=float)
    except (TypeError, ValueError):
        wanted = np.array(np.nan)
    state = np.eye(len(census.names))
    views = [census.densities(state), census.populations.totals(state), state[: census.organisms]]
    views += [state, census.genotype_densities(state)]
    views += [census.by_stage(state), census.by_genotype(state)] * bool(census.stages)
    for seen in views:
        if wanted.shape == seen.shape[:-1] and (np.isfinite(wanted) & (wanted >= 0)).all():
            return wanted.ravel(), seen.reshape(wanted.size, -1)
    by_stage = f" Or give one for each of {listed(census.names)}." * census.is_structured
    raise InputError(
        f"at must be the number of an equilibrium, or a list of {len(census.species)} "
        f"densities that are not negative, not {quote(given)}.{by_stage}"
    )


def _is_balanced(rates: LocalRates, state: Array) -> bool:
    gains, losses, transfers = rates.values(state, "gains", "losses", "transfers")
    turnover = np.abs(gains) + np.abs(losses) + np.abs(transfers)
    return bool((np.abs(gains - losses) <= _BALANCE_ERROR * turnover).all())


def _along_line(rates: LocalRates, nearest: Array, seen: Array, wanted: Array) -> Array:
    """The equilibrium with `seen @ state = wanted`, by the Gauss-Newton method; else `nearest`."""
    state, present = nearest.copy(), nearest > 0
    for _ in range(_MOST_BALANCINGS):
        slopes = np.vstack([rates.jacobian(state), seen])[:, present]
        misfit = np.append(rates.change(state), seen @ state - wanted)
        if not np.isfinite([slopes.sum(), misfit.sum()]).all():
            return nearest
        state[present] -= np.linalg.lstsq(slopes, misfit, None)[0]
    return state if (state[present] > 0).all() and _is_balanced(rates, state) else nearest


def _relation(system: System, state: Array, space: Landscape, remark: str) -> Relation:
    waves = Waves(system, state)
    k = waves.wavenumbers()
    best, rate = _fastest(waves, k)
    # The error is the effect of a slightly wrong equilibrium and of coarser kernel integrals.
    tilt = 1 + _STATE_ERROR * np.cos(np.arange(len(state)))
    other_best, other_rate = _fastest(Waves(system, state * tilt, rough=True), k)
    error = abs(other_rate - rate) + 1e-3 * waves.zero
    short = best == k[-1]
    if short:
        error += abs(waves.rate(best / 2) - rate) + float(waves.rounding(best))
    unlimited = waves.backward or (short and rate > 1.5 * abs(waves.rate(best / 2)) + waves.scale)
    if unlimited or rate > max(error, waves.zero):
        growing = "short-wave" if short else "pattern" if best else "uniform"
        kind = "ill-posed" if unlimited else growing
    else:
        kind = "stable" if rate < -max(error, waves.zero) else "neutral"
    wavelength, turn = 2 * np.pi / best if kind == "pattern" else None, waves.leading(best)[0].imag
    bands = _bands(waves, np.union1d(k, [best])) if kind not in ("stable", "neutral") else ()
    shown = np.linspace(0, _extent(waves, k, best if wavelength else 0.0, bands), 301)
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
        wavelength=wavelength,
        wavelength_error=wavelength and wavelength * (abs(other_best / best - 1) + _PEAK_ERROR),
        period=2 * np.pi / turn if turn > 1e3 * waves.zero and not unlimited else None,
        uniform_rate=uniform if abs(uniform) > waves.zero else 0.0,
        bands=bands,
        fitting=_fitting(waves, space, best, bands) if wavelength else None,
        curve=xr.DataArray(
            waves.leading(shown).real,
            {"wavenumber": shown},
            name="rate",
            attrs={"units": "per generation" if waves.generations else "per unit of time"},
        ),
        disturbance=waves.disturbance(best),
        _leading=waves.leading,
        _census=system.census,
        remarks=(remark, "" if unlimited else _on_short_waves(system, state, waves, k[-1])),
    )


def _on_short_waves(system: System, state: Array, waves: Waves, shortest: float) -> str:
    """What it means if the rate levels off above zero, as stages that stay put can make it."""
    census, limit = system.census, waves.rate(shortest)
    error = abs(waves.rate(shortest / 2) - limit) + float(waves.rounding(shortest))
    if not census.stages or not limit > error:
        return ""
    moves = system.typical_rates.values(state, "mobility")[0] > 0
    growing = (block for block in waves.blocks if waves.leading(shortest, block).real > error)
    members = sorted(index for block in growing for index in block.members)
    names = [*census.stages * len(census.genotypes), *census.fields]
    still = listed(dict.fromkeys(names[index] for index in members if not moves[index]))
    still = "all but the offspring" if waves.generations else still
    return (
        f"As waves shorten, their rate tends to {limit:.4g}: what does not move ({still}) is "
        "unstable on the spot, so neighbouring places can part ways with no smooth border."
    )


def _fastest(waves: Waves, k: Array) -> tuple[float, float]:
    """The wavenumber that grows fastest, and its rate. The last of `k` stands for ever shorter."""
    rates, rounding = waves.leading(k).real, waves.rounding(k)
    found = [(0.0, float(rates[0]))]
    inner = rates[1:-1]
    peaks = 1 + np.flatnonzero((inner >= rates[:-2]) & (inner >= rates[2:]))
    for peak in peaks[np.argsort(-rates[peaks])[:4]]:
        top = minimize_scalar(
            lambda wavenumber: -waves.rate(wavenumber),
            bounds=(k[peak - 1], k[peak + 1]),
            options={"xatol": _PEAK_ERROR / 1000 * k[peak]},
        )
        if -top.fun > rates[0] + rounding[peak]:
            found.append((float(top.x), -float(top.fun)))
    best, rate = max(found, key=lambda pair: pair[1])
    # Where the curve levels off, a peak above its limit may be only rounding.
    if rates[-1] > rates[0] + rounding[-1] and rates[-1] >= rate - rounding[-1]:
        return float(k[-1]), float(rates[-1])
    return best, rate


def _bands(waves: Waves, k: Array) -> _Bands:
    def excess(wavenumber: float) -> float:
        return waves.rate(wavenumber) - float(waves.rounding(wavenumber))

    rates = waves.leading(k).real
    growing = rates > waves.rounding(k)
    if abs(rates[0]) <= waves.zero:  # A neutral state has no longest wave that grows.
        clear = int((np.abs(rates) > waves.rounding(k)).argmax())
        growing[:clear] = growing[clear]
    changes = np.flatnonzero(np.diff(growing))
    zeros = (
        bracketing.root(excess, k[i], k[i + 1], absolute=_EDGE_ERROR * k[i + 1]) for i in changes
    )
    edges = [np.inf] * int(growing[0]) + [2 * np.pi / z for z in zeros] + [0.0] * int(growing[-1])
    return tuple(zip(edges[1::2], edges[::2], strict=True))


def _extent(waves: Waves, k: Array, best: float, bands: _Bands) -> float:
    """The highest wavenumber worth drawing."""
    edges = [2 * np.pi / edge for band in bands[:3] for edge in band if 0 < edge < np.inf]
    if edges or best:
        return float(max([2 * best, *((1.5 if bands[-1][0] else 4) * edge for edge in edges)]))
    moved = np.abs(waves.leading(k).real - waves.rate(0.0))
    enough = min(0.9 * moved.max(), 2.0 if waves.generations else waves.scale)
    return float(k[(moved >= enough).argmax()] or k[-1]) * (3 if waves.backward else 1)


def _fitting(
    waves: Waves, space: Landscape, best: float, bands: _Bands
) -> tuple[float, float] | None:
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


def _triangular_blocks(system: System, state: Array) -> list[list[int]]:
    """The compartments of all that is present, and then those of each population that is not."""
    rates, populations = system.typical_rates, system.census.populations
    counted = {index for own in populations.parts if state[own].any() for index in own}
    present = sorted(counted.union(np.flatnonzero(state > 0).tolist()))
    absent = np.flatnonzero(~populations.present(state)).tolist()
    return [present] * bool(present) + [rare_members(rates, state, populations, i) for i in absent]


class Waves:
    """Growth by wavenumber on one state. `rough` integrates kernels half as finely."""

    def __init__(self, system: System, state: Array, rough: bool = False) -> None:
        self.generations, self.dimensions = system.generations, system.landscape.dimensions
        self.transports = [
            replace(own, kernel=_Rough(own.kernel))
            if rough and isinstance(own, KernelDispersal)
            else own
            for own in (compartment.transport for compartment in system.compartments)
        ]
        self.blocks = [_Block(system, own, state) for own in _triangular_blocks(system, state)]
        sizes = [block.size for block in self.blocks if block.zero < block.size < BOUNDLESS]
        self.scale = max(sizes, default=1.0)
        self.zero = max((b.zero for b in self.blocks if b.size < BOUNDLESS), default=0.0)
        """Rates smaller than this are taken for zero."""

    def leading(self, wavenumbers: ArrayLike, only: _Block | None = None) -> NDArray[np.complex128]:
        """The leading eigenvalue at each wavenumber; in generations, the multiplier's logarithm."""
        k = np.atleast_1d(np.asarray(wavenumbers, dtype=float))
        blocks = [only] if only else self.blocks
        values = np.hstack([np.linalg.eigvals(self._matrices(block, k)) for block in blocks])
        if self.generations:
            values = np.log(np.maximum(np.abs(values), TINY)) + 1j * np.angle(values)
        best = values[range(len(k)), values.real.argmax(axis=1)]
        return np.asarray(best.real + 1j * np.abs(best.imag))

    def disturbance(self, wavenumber: float) -> Array:
        """The leading eigenvector, as changes of density; for a cycle, at its largest swing."""
        block = max(self.blocks, key=lambda block: self.leading(wavenumber, block)[0].real)
        values, vectors = np.linalg.eig(self._matrices(block, np.array([wavenumber]))[0])
        growth = abs(values) if self.generations else values.real
        vector, change = block.units * vectors[:, growth.argmax()], np.zeros(len(self.transports))
        # The first of equals, so that rounding does not choose the sign.
        largest = (abs(vector) > _TIE * abs(vector).max()).argmax()
        change[block.members] = (vector / vector[largest]).real
        return change

    def rate(self, wavenumber: float) -> float:
        return float(self.leading(wavenumber)[0].real)

    def rounding(self, wavenumbers: ArrayLike) -> Array:
        fastest = 0.0 if self.generations else max(np.abs(b.spread).max() for b in self.blocks)
        return np.asarray(self.zero + 20 * EPSILON * fastest * np.square(wavenumbers))

    @property
    def backward(self) -> bool:
        """Whether some mix of densities moves up its own gradient."""
        return not self.generations and any(
            np.linalg.eigvals(block.spread).real.min() < -_STILL * np.abs(block.spread).max()
            for block in self.blocks
        )

    def wavenumbers(self) -> Array:
        """From 0, through waves too long for movement to matter, to the limit of short ones."""
        reach = np.concatenate([np.abs(np.linalg.eigvals(b.spread)) for b in self.blocks])
        reach = np.append(reach, [np.abs(block.spread).max() for block in self.blocks])
        reach = reach[reach > max(_STILL * reach.max(), _LEAST_MOVEMENT)]
        if not len(reach):
            return np.linspace(0, 1, 5)
        if self.generations:
            low, high = 1e-3 / reach.max(), 1e3 / reach.min()
            # A kernel with a rim has a transform that swings from sign to sign.
            extra = np.outer(1 / np.unique(reach), np.arange(0.1, 20, 0.1)).ravel()
        else:
            slowest = min(block.slowest for block in self.blocks)
            low, extra = np.sqrt(_LONG_WAVE * min(slowest, self.scale) / reach.max()), np.zeros(0)
            high = np.sqrt(self.scale * min(1e7 / reach.min(), 1e10 / reach.max()))
        count = int(_PER_DECADE * np.log10(high / low))
        return np.unique([0.0, *np.geomspace(low, high, count), *extra])

    def _matrices(self, block: _Block, k: Array) -> Array:
        """(wavenumber, member, cause): the Jacobian, or in generations that of one step."""
        kept = np.eye(len(block.members)) if self.generations else block.births
        matrices = np.tile(kept - block.deaths, (len(k), 1, 1))
        for row, index in enumerate(block.members):
            symbol = partial(self.transports[index].fourier_symbol, k, dimensions=self.dimensions)
            if not self.generations:
                matrices[:, row] += np.outer(symbol(1.0), block.spread[row])
                continue
            sigma = block.spread[row, row]
            matrices[:, row] += np.outer(symbol(sigma), block.births[row])
            if block.widening[row].any() and (step := _CENTRAL_STEP * sigma):
                slope = (symbol(sigma + step) - symbol(sigma - step)) / (2 * step)
                matrices[:, row] += np.outer(slope, block.widening[row])
        return matrices


@dataclass(frozen=True)
class _Rough:
    """A dispersal kernel whose Fourier transform is integrated half as finely."""

    kernel: Any

    def transform(self, wavenumbers: Array, dimensions: int) -> Array:
        return np.asarray(self.kernel.transform(wavenumbers, dimensions, rough=True))


class _Block:
    """The slopes among those present, in units of their densities, or of a species that is absent.

    `spread` is D, or in generations holds each sigma. `widening` is offspring times sigma's slope.
    """

    def __init__(self, system: System, members: list[int], state: Array) -> None:
        rates, census, limits = system.typical_rates, system.census, None
        if state[members].any():
            whole = census.by_owner(census.populations.totals(state))
            units = np.where(state > 0, state, whole)[members]
        else:
            members, state, limits = _when_rare(rates, members, state)
            units = np.ones(len(members))
        offspring, mobility, conductivity = rates.values(state, "gains", "mobility", "conductivity")
        slopes = rates.slopes(state, "gains", "losses", "mobility", "potential")
        slopes = slopes[:, members][:, :, members] * units / units[:, None]
        self.members, self.units = members, units
        self.births, self.deaths = slopes[:2] if limits is None else limits
        self.widening = offspring[members, None] * slopes[2]
        diffusion = conductivity[members, None] * slopes[3]
        self.spread = np.diag(mobility[members]) if system.generations else diffusion
        self.zero = float(NEGLIGIBLE_RATE * (np.abs(self.births) + np.abs(self.deaths)).max())
        self.size = float(np.abs(self.births - self.deaths).max())
        if not np.isfinite([self.size, self.spread.sum()]).all():
            raise InputError(f"The model's rates have no slope at {state.round(6).tolist()}.")
        sizes = np.abs(np.linalg.eigvals(self.births - self.deaths))
        self.slowest = float(sizes[sizes > self.zero].min(initial=np.inf))


def _when_rare(
    rates: LocalRates, members: list[int], state: Array
) -> tuple[list[int], Array, Array]:
    """Of an absent species or field: the compartments that matter, a state in which it is rare,
    and the limits of its matrices of births and of net losses."""
    shares = np.zeros(len(state))
    shares[members] = 1.0

    def rare(level: float = RARE) -> Array:
        return np.asarray(state + rare_density(state, level) * shares)

    if len(members) == 1:
        gain, death, growth = rates.when_rare(state, members[0])
    else:
        found = projection_when_rare(rates, state, members)
        shares[members] = np.maximum(found.distribution, LEAST_SHARE)
        # A stage whose deaths grow without bound as it becomes rare is gone at once.
        deaths = limit_of(*(rates.values(rare(at), "death")[0, members] for at in (RARE, RARER)))
        kept = np.flatnonzero(deaths != np.inf)
        if len(kept) and not found.unbounded:
            limits = np.array([found.births, -found.transitions])[:, kept][:, :, kept]
            return [members[index] for index in kept], rare(), limits
        gain, death = np.array([np.inf, 0.0] if found.unbounded else [0.0, np.inf])
        growth = gain - death
    both = np.isinf([gain, death]).all()
    limits = np.maximum([growth, -growth], 0) if both else np.array([gain, death])
    return members[:1], rare(), limits.clip(-2 * BOUNDLESS, 2 * BOUNDLESS).reshape(2, 1, 1)
