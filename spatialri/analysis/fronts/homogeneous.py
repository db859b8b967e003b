"""A model on an endless, uniform line: the local rates of the variables that take part."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.sources import require_no_others
from spatialri.engine.preflight import ROUNDING, limits
from spatialri.errors import InputError, choose, quote
from spatialri.model.equations import Variable
from spatialri.model.model import Model
from spatialri.model.numeric import Array, numpy_function
from spatialri.model.parameters import as_list
from spatialri.model.symbols import Expr, Finite, density_symbol
from spatialri.model.term import Field, Focal, Term
from spatialri.scenario import Scenario
from spatialri.space.kernels import Kernel, TwoDt, kernels_of, profile
from spatialri.space.landscape import Landscape
from spatialri.space.system import System, lay_out

RARE = 1e-60
"""Of a variable's scale. Rates are taken here instead of at zero, where a frequency is 0/0."""
_SLOTS = ("birth", "death", "supply", "mobility")


class Unsolved(Exception):
    """No wave of fixed shape was found, so only a simulation can tell what happens."""


@dataclass(frozen=True, eq=False)
class Homogeneous:
    """States are arrays (variable, ...) over the variables `present`; all others are zero."""

    system: System
    present: tuple[int, ...]
    scales: Array
    """A typical density of each variable that is present."""
    dimensions: int = 1
    """Of the landscape, since a straight front in the plane feels a kernel's marginal."""

    @classmethod
    def of(cls, scenario: Scenario) -> Homogeneous:
        space = scenario.space
        system = lay_out(scenario.model, space if space.dimensions else Landscape.line(1, 64))
        if system.depends_on_time:
            raise InputError(
                "This model's rates depend on t, so its front has no single speed. Set the "
                "parameter that varies to one value, or run it and use sr.fronts.front_position."
            )
        mask = system.landscape.mask
        if any(not space.dimensions or np.ptp(values[mask]) for values in system.maps.values()):
            raise InputError(
                "This model's rates vary from place to place, so its front has no single speed. "
                "Set the parameter that varies to one value, or find where the front comes to "
                "rest with sr.thresholds.pinning."
            )
        system = replace(system, constants={**system.constants, **system.typical()}, maps={})
        count = len(system.compartments)
        return cls(system, tuple(range(count)), np.ones(count), max(1, space.dimensions))

    def only(self, kept: Sequence[int], scales: Array) -> Homogeneous:
        """With those of the present variables alone."""
        return replace(self, present=tuple(self.present[i] for i in kept), scales=scales)

    @property
    def generations(self) -> bool:
        return self.system.model.time == "generations"

    @property
    def names(self) -> list[str]:
        return [self.system.compartments[index].name for index in self.present]

    @property
    def species(self) -> int:
        """How many of the present variables are species. They come first."""
        return sum(index < len(self.system.species) for index in self.present)

    @cached_property
    def kernels(self) -> list[Kernel]:
        kernels = kernels_of(self.system.model)
        return [kernels[index] for index in self.present]

    @cached_property
    def responsive(self) -> bool:
        """Whether any mobility or sigma depends on density."""
        return any(formula.has(*self._symbols) for formula in self._formulas[-len(self.present) :])

    def rates(self, state: Array) -> Array:
        """Per-capita birth and death, supply, and mobility or sigma: (4, variable, ...)."""
        return self._rates(state).reshape(4, *state.shape)

    def slopes(self, state: Array) -> Array:
        """Of `rates`: (4, variable, variable responded to, ...)."""
        return self._slopes(state).reshape(4, len(state), *state.shape)

    def growth(self, state: Array) -> Array:
        birth, death, _, _ = self.rates(state)
        return np.asarray(birth - death)

    def jacobian(self, state: Array) -> Array:
        """Of the change without movement: (variable, variable responded to, ...)."""
        birth, death, supply, _ = self.slopes(state)
        jacobian = np.maximum(state, 0)[:, None] * (birth - death) + supply
        jacobian[range(len(state)), range(len(state))] += self.growth(state)
        return np.asarray(jacobian)

    def alone(self, state: Array, variable: int, rarity: float = RARE) -> Array:
        """The rates of a rare variable among residents (variable, ...), with other absent ones
        still far rarer."""
        floors = self._column(self.scales * rarity * 1e-30, state)
        floors[variable] *= 1e30
        return self._function(self._formulas)(np.maximum(state, floors)).reshape(4, *state.shape)[
            :, variable
        ]

    def mixtures(self, left: Array, right: Array) -> Array:
        return np.linspace(left, right, 21).T

    def pace(self, left: Array, right: Array) -> tuple[float, Array]:
        """A typical rate where two states meet, and how far each variable moves in that time."""
        birth, death, _, mobility = self.rates(self.mixtures(left, right)[:, 1:-1])
        growth = np.abs(birth - death)[: self.species].max()
        rate = float(max(growth, 1e-9 * (np.abs(birth) + np.abs(death))[: self.species].max()))
        if self.generations:
            rate, mobility = min(rate, 1.0), mobility**2 / 2 * birth / (birth + 1 - death + RARE)
        rate = rate or 1.0
        return rate, np.sqrt(mobility.max(axis=1) / rate)

    def jumps(self, left: Array, right: Array) -> bool:
        """Whether births or deaths change abruptly at some density between two states."""
        steps = []
        for count in (1000, 16000):
            states = np.linspace(left, right, count).T[:, 1:-1]
            steps.append(np.abs(np.diff(states * self.rates(states)[:2])).max(axis=-1))
        return bool((steps[1] > steps[0] / 2 + 1e-9 * steps[0].max()).any())

    def check(self, states: Array) -> None:
        """Refuse rates that make no sense at these states (variable, state)."""
        rates = self.rates(states)
        for limit in limits(self.system, individuals=False):
            values = rates[_SLOTS.index(limit.slot)]
            fits = (values >= limit.low - ROUNDING) & (values <= limit.high + ROUNDING)
            for variable, place in np.argwhere(~fits & (states > 0))[:1]:
                densities = ", ".join(f"{density:.4g}" for density in states[:, place])
                wanted = "not be negative" if limit.low == 0 else "be a number"
                wanted = f"lie between 0 and {limit.high:g}" if limit.high < np.inf else wanted
                raise InputError(
                    f"The {limit.what} of {self.names[variable]!r} is "
                    f"{values[variable, place]:.4g} at the densities ({densities}), which the "
                    f"front passes through, but it must {wanted}.{limit.advice}"
                )

    @cached_property
    def _symbols(self) -> tuple[Expr, ...]:
        return tuple(self.system.densities[index] for index in self.present)

    @cached_property
    def _formulas(self) -> tuple[Expr, ...]:
        variables = [self.system.variables[index] for index in self.present]
        return tuple(sympy.S(getattr(v, slot)) for slot in _SLOTS for v in variables)

    @cached_property
    def _rates(self) -> Callable[[Array], Array]:
        return self._floored(self._function(self._formulas))

    @cached_property
    def _slopes(self) -> Callable[[Array], Array]:
        return self._floored(self._function(_derivatives(self._formulas, self._symbols)))

    def _floored(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda state: function(np.maximum(state, self._column(RARE * self.scales, state)))

    @staticmethod
    def _column(values: Array, like: Array) -> Array:
        return values.reshape(-1, *[1] * (like.ndim - 1))

    def _function(self, formulas: tuple[Expr, ...]) -> Callable[[Array], Array]:
        densities, constants = self.system.densities, self.system.constants
        absent = tuple(symbol for symbol in densities if symbol not in self._symbols)
        function = numpy_function(formulas, (*self._symbols, *absent, *constants), densities)
        values = [np.asarray(value) for value in (*[0.0] * len(absent), *constants.values())]
        return lambda state: function(*state, *values)


@lru_cache(maxsize=64)
def _derivatives(formulas: tuple[Expr, ...], symbols: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(Finite(formula.diff(symbol)) for formula in formulas for symbol in symbols)


# MERGED
# Linear theory: how fast a variable spreads while it is too rare to affect anything.
_STEP = 2e-3
_DISTANCES = np.exp(np.arange(-12, 12, _STEP))
"""In standard deviations of a kernel."""


@lru_cache(maxsize=16)
def has_fat_tail(kernel: Kernel) -> bool:
    """Whether the kernel falls more slowly than any exponential."""
    if isinstance(kernel, TwoDt):
        return True
    distances = np.exp(np.arange(-25, 50, 0.01))
    heights = kernel.height(distances, 1)
    depths = np.log(heights.max()) - np.log(np.maximum(heights, 1e-320))
    if depths[-1] < 600:
        return True
    near, far = (np.flatnonzero(depths < depth)[-1] for depth in (300, 600))
    if near == far:  # It ends at a rim.
        return False
    slopes = np.diff(depths) / np.diff(distances)
    return bool(slopes[far - 1] < 0.99 * slopes[near - 1])


@lru_cache(maxsize=16)
def log_tail(kernel: Kernel, dimensions: int) -> tuple[Array, Array]:
    """Distances in standard deviations, and the log of the share that lands beyond each."""
    shape = profile(kernel, dimensions)
    tail = shape.tail(_DISTANCES * shape.sd)
    return _DISTANCES[tail > 1e-290], np.log(tail[tail > 1e-290])


def _log_moment(kernel: Kernel, dimensions: int, decay: float) -> float:
    """The log of the mean of exp(decay * distance), for a standard deviation of 1."""
    if not decay:
        return 0.0
    distances, tail = log_tail(kernel, dimensions)
    # By parts, that mean is 1 + the integral of decay * sinh(decay * x) * tail(x).
    logs = tail + decay * distances + np.log(-np.expm1(-2 * decay * distances) / 2 * distances)
    top = logs.max()
    return float(np.logaddexp(0, top + math.log(np.exp(logs - top).sum() * decay * _STEP)))


@dataclass(frozen=True, eq=False)
class Invader:
    """A rare variable among residents, which may be one state or a course over time."""

    medium: Homogeneous
    variable: int
    residents: Array
    """(variable, moment)"""
    weights: Array

    @classmethod
    def among(cls, medium: Homogeneous, variable: int, residents: Array) -> Invader:
        residents = residents.reshape(len(residents), -1)
        # A smooth window averages a cycle well without knowing its period.
        weights = np.hanning(residents.shape[1] + 2)[1:-1] ** 2
        return cls(medium, variable, residents, weights / weights.sum())

    @cached_property
    def rates(self) -> Array:
        """Births, deaths, supply and mobility, which is 0 if it vanishes with the density."""
        rates = self.medium.alone(self.residents, self.variable)
        rates[3, self._when_rarer[3] < 0.5 * rates[3]] = 0.0
        return rates

    @cached_property
    def _when_rarer(self) -> Array:
        return self.medium.alone(self.residents, self.variable, 1e-90)

    @cached_property
    def rate(self) -> float:
        """Of growth when rare, in generations the log of the multiplier; 0 within rounding."""
        birth, death, _, _ = self.rates
        turnover = (np.abs(birth) + np.abs(death)) @ self.weights
        typical = np.abs(self.medium.alone(self.residents, self.variable, 0.1)[:2]).max()
        rate = self.exponent(0.0)
        return rate if abs((birth - death) @ self.weights) > 1e-12 * (turnover + typical) else 0.0

    def exponent(self, decay: float) -> float:
        """The rate at which a tail exp(-decay x) grows."""
        birth, death, _, mobility = self.rates
        if not self.medium.generations:
            return float((birth - death + mobility * decay**2) @ self.weights)
        kernel, (sigmas, which) = (
            self.medium.kernels[self.variable],
            np.unique(mobility, False, True),
        )
        moments = np.array([_log_moment(kernel, self.medium.dimensions, decay * s) for s in sigmas])
        births, survivors = np.log(np.maximum([birth, 1 - death], 1e-300))
        return float(np.logaddexp(births + moments[which], survivors) @ self.weights)

    def speed_of(self, decay: float) -> float:
        return self.exponent(decay) / decay

    @property
    def spreads(self) -> bool:
        return self.rate > 0 and bool(self.rates[3].any())

    @cached_property
    def acceleration(self) -> str | None:
        """Why the spread has no top speed, if so."""
        if not self.spreads:
            return None
        if self.medium.generations and has_fat_tail(self.medium.kernels[self.variable]):
            return "grows when rare and has a fat-tailed kernel"
        birth, death, _, mobility = self._when_rarer
        if ((birth - death) > 1.01 * np.abs(self.rates[0] - self.rates[1])).all():
            return "grows ever faster per head as it gets rarer"
        if (mobility > 1.01 * self.rates[3]).all():
            return "moves ever faster as it gets rarer"
        return None

    @cached_property
    def decay(self) -> float:
        """The steepness of the slowest tail, which is the one that a local start ends with."""
        mobility = self.rates[3]
        if not self.medium.generations:
            return math.sqrt(self.rate / (mobility @ self.weights))
        from scipy.optimize import minimize_scalar

        usual = math.log(math.sqrt(2 * self.rate) / mobility.max())
        best = minimize_scalar(
            lambda log: math.log(self.speed_of(math.exp(log))),
            bounds=(usual - 7, usual + 7),
            options={"xatol": 1e-7},
        )
        return math.exp(best.x)

    @cached_property
    def speed(self) -> float:
        return self.speed_of(self.decay) if self.spreads else 0.0

    @property
    def lag(self) -> float:
        """From a local start, a pulled front falls behind by this times log(t)."""
        return 1.5 / self.decay

    @property
    def speed_error(self) -> float:
        """From rounding, and in generations from the kernel's table."""
        birth, death, _, _ = self.rates
        rounding = 1e-12 * (1 + np.abs([birth, death]).max() / self.rate)
        table = (2e-6 if self.medium.dimensions == 1 else 1e-4) * self.medium.generations
        return self.speed * float(rounding + table)


def invaders(medium: Homogeneous, state: Array) -> list[Invader]:
    """The variables that are absent from a state and grow in it, the fastest first."""
    rare = (Invader.among(medium, int(index), state) for index in np.flatnonzero(state == 0))
    growing = [invader for invader in rare if invader.rate > 0]
    return sorted(growing, key=lambda one: -math.inf if one.acceleration else -one.speed)


# MERGED
# The well-mixed model of a few species of a larger community, with the others absent.
class _Given(Term):
    """Formulas that are already assembled."""

    kind = "spatialri.given"  # A dot keeps it out of the terms that files may name.

    def __init__(self, variables: list[Variable], species: int) -> None:
        super().__init__()
        self.variables, self.species = variables, species

    def field_count(self, species: int) -> int:
        return len(self.variables) - species

    def birth(self, focal: Focal) -> Expr:
        return self.variables[focal].birth

    def death(self, focal: Focal) -> Expr:
        return self.variables[focal].death

    def field(self, focal: Focal, index: int) -> Field:
        variable = self.variables[self.species + index]
        return Field(variable.growth, variable.supply)


def model_of(medium: Homogeneous) -> Model | None:
    """Of the variables that are present, in order. None if a formula is then 0/0."""
    system = medium.system
    values = dict.fromkeys(system.densities, sympy.S.Zero)
    values |= {system.densities[old]: density_symbol(new) for new, old in enumerate(medium.present)}
    values |= {symbol: sympy.Float(value) for symbol, value in system.constants.items()}
    variables = [
        system.variables[index].mapped(lambda slot: sympy.S(slot).xreplace(values))
        for index in medium.present
    ]
    if any((v.growth + v.supply).has(sympy.nan, sympy.zoo, sympy.oo) for v in variables):
        return None
    names = medium.names[: medium.species]
    return Model([_Given(variables, medium.species)], names, system.model.time)


# MERGED
# The steady states that a front can join: each range, empty space, and what lies between.
def species_numbers(names: Any, given: Any) -> list[int]:
    """From 0, for one or two species given by name or by number from 1; by default the first."""
    names = [str(name) for name in names]
    if given is None:
        return list(range(min(2, len(names))))
    found = []
    for one in as_list(given):
        if isinstance(one, str) and (one in names or not one.isdecimal()):
            found.append(names.index(choose("species", one, names)))
        elif isinstance(one, numbers.Integral | str) and 1 <= int(one) <= len(names):
            found.append(int(one) - 1)
        else:
            raise InputError(
                f"A species is a name or a number from 1 to {len(names)}, not {one!r}."
            )
    if not 1 <= len(found) <= 2 or len(set(found)) < len(found):
        raise InputError(f"Name one species or two different ones, not {quote(given)}.")
    return found


@dataclass(frozen=True, eq=False)
class EndStates:
    medium: Homogeneous
    """With the chosen species, in their order, and the fields."""
    left: Array
    right: Array
    between: tuple[Array, ...]
    """The other stable states."""
    cycling: bool
    """Whether either side circles its state instead of resting on it."""
    neutral: bool
    """Whether a whole line of steady states joins the sides."""

    @cached_property
    def abrupt(self) -> bool:
        return self.medium.jumps(self.left, self.right)

    @property
    def inhabited(self) -> bool:
        """Whether both sides have a species."""
        return all(side[: self.medium.species].any() for side in (self.left, self.right))

    @classmethod
    def of(cls, scenario: Scenario, chosen: list[int]) -> EndStates:
        whole = Homogeneous.of(scenario)
        for present in ([*chosen], chosen[:1], chosen[1:]):
            require_no_others(whole.system, present, "A front")
        kept = [*chosen, *whole.present[whole.species :]]
        points, continua = _equilibria(scenario, whole, kept)
        highest = np.max([np.zeros(len(kept)), *points], axis=0)
        medium = whole.only(kept, np.where(highest > 0, highest, 1.0))
        sides = [_side(medium, points, own) for own in range(2)]
        (left, left_cycles), (right, right_cycles) = sides
        ranges = np.maximum(left, right)
        medium = whole.only(kept, np.where(ranges > 0, ranges, medium.scales))
        medium.check(medium.mixtures(left, right))
        between = [
            point
            for point in points
            if point is not left and point is not right and _holds(medium, point)
        ]
        neutral = any(state[: len(chosen)].all() for state in continua) and all(
            Invader.among(medium, own, state).rate == 0
            for own, state in zip(range(len(chosen)), (right, left), strict=False)
        )
        return cls(medium, left, right, tuple(between), left_cycles or right_cycles, neutral)


def _equilibria(
    scenario: Scenario, whole: Homogeneous, kept: list[int]
) -> tuple[list[Array], list[Array]]:
    """Over the kept variables: the single steady states, and a point of each line of them."""
    others = np.delete(whole.present, kept)
    # The search doubles with each species, so those that are absent are first taken out.
    smaller = model_of(whole.only(kept, whole.scales[kept])) if len(others) else None
    if smaller is not None:
        found = [(e.state, e.dimension) for e in equilibria(smaller)]
    else:
        every = equilibria(scenario)
        found = [(e.state[kept], e.dimension) for e in every if not e.state[others].any()]
    return [state for state, line in found if not line], [state for state, line in found if line]


def _side(medium: Homogeneous, points: list[Array], own: int) -> tuple[Array, bool]:
    """The fullest state of one species alone, or else the empty one, and whether it cycles."""
    count = medium.species
    for present in ([own] if own < count else [], []):
        kept = [*present, *range(count, len(medium.present))]
        alone = [p for p in points if np.flatnonzero(p[:count]).tolist() == present]
        if not kept:
            return (alone[0] if alone else np.zeros(count)), False
        part = medium.only(kept, medium.scales[kept])
        for point in sorted(alone, key=lambda p: tuple(-p[kept])):
            values = _unstable(part, point[kept])
            # A real, positive eigenvalue marks a threshold or a state that a field invades.
            spirals = (values.imag != 0) | (values.real < 0)
            if spirals.all() or (point[kept].all() and len(values) % 2 == 0):
                return point, bool(len(values))
        crowded = np.array([1e12 * (1 + medium.scales.max())] * len(kept))
        if len(kept) == len(present) == 1 and part.growth(crowded)[0] > 0:
            raise InputError(
                f"Alone, {medium.names[own]!r} grows without bound, so its range has no level for "
                "a front to leave behind. Add crowding, such as logistic_crowding or beverton_holt."
            )
    raise InputError(
        "Without the species, the resources or predators of this model have no steady state of "
        "their own, so there is no uniform state for a front to enter."
    )


def _unstable(medium: Homogeneous, state: Array) -> Any:
    """The Jacobian's eigenvalues along which a disturbance grows."""
    here = np.flatnonzero(state)
    values = list(np.linalg.eigvals(medium.jacobian(state)[np.ix_(here, here)]))
    size = np.abs([0, *values]).max()
    growth = np.abs(np.add(values, 1)) - 1 if medium.generations else np.real(values)
    rare = [Invader.among(medium, int(index), state).rate for index in np.flatnonzero(state == 0)]
    return np.array([*np.compress(growth > 1e-9 * size, values), *(r for r in rare if r > 0)])


def _holds(medium: Homogeneous, state: Array) -> bool:
    """Whether the state is stable. A species with no growth when very rare must then decline."""
    absent = np.flatnonzero(state[: medium.species] == 0).tolist()
    rates = (medium.alone(state, index, 1e-6) for index in absent)
    return not len(_unstable(medium, state)) and all(birth < death for birth, death, *_ in rates)
