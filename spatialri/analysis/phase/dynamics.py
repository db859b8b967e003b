"""The well-mixed model, and Newton's method for its equilibria on one face of the state space.

    continuous time:  dn/dt = n growth(n)        generations:  n' = n (1 + growth(n))

A face is the set of states in which given compartments are above zero and all others are zero.
There the equilibria are the roots of growth, which are sought in log density. The growth of a stage
includes what it receives from others. Mean traits are further positive variables: see `traits`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spatialri.analysis.phase.traits import FARTHEST, InLevels, mean_traits, next_factors
from spatialri.model import features
from spatialri.model.equations import Balance
from spatialri.model.features import Feature, Support
from spatialri.model.numeric import float_function
from spatialri.model.rates import LocalRates, Quantity, slopes_of
from spatialri.model.symbols import ZERO, Expr, Finite, T, extract, gross
from spatialri.numerics import TINY, Array
from spatialri.numerics.newton import newton_batch
from spatialri.numerics.ode import invert_each
from spatialri.scenario import Scenario
from spatialri.space.layout import lay_out
from spatialri.space.mixture import Mixture
from spatialri.space.system import System

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
OnFloats: TypeAlias = Callable[[list[float]], Sequence[float]]

LOWEST, HIGHEST = 1e-30, 1e30
"""The densities between which equilibria are sought."""
ROUNDING = 4e-15
"""Of a growth rate, relative to its turnover."""
NEGLIGIBLE = 1e-12
"""A density that moves no growth rate by this share cannot be told from zero."""
LEAST_SCALE = 1e-100
"""Of a column of slopes, or a speed, that others are divided by."""
_REGULAR, _RANK = 1e-9, 1e-13
"""Below this determinant, singular values under this share of the largest count as zero."""
_FEW_KINDS, _CANDIDATE_KINDS, _TRIAL_STATES, _LEAST_WEIGHT = 16, 600, 96, 1e-14

_CONSTANT = (
    "A model that depends on t has no equilibria and no fixed phase portrait. Set the parameter "
    "that varies to one value, or follow the model over time with `spatialri run` (sr.simulate)."
)
STRUCTURE = (*features.LIFE_CYCLES, features.HYBRIDS)
"""What makes a species more than one compartment."""
_NOT_GATHERING = "not where it gathers individuals in some cells"
_GATHERED_TRAITS = (
    "Here departure movement gathers individuals in some cells, which weights the selection on "
    "them. Use fickian movement, or follow the well-mixed model with `spatialri compare`."
)
_FROM_ONE_START = (
    "Where a start ends depends on its traits too. Use `spatialri fate` (sr.phase.fate) for one "
    "start, and `spatialri sweep` (sr.sweep) for many."
)


def support_of(
    name: str,
    refuses: Mapping[Feature, str] | None = None,
    limits: Mapping[Feature, str] | None = None,
    also: Collection[Feature] = (),
) -> Support:
    """That of an analysis of the well-mixed model, from what it refuses or limits beyond all.

    `also` holds what it supports beyond the basic features, such as life cycles.
    """
    traits = {features.TRAITS: "not where departure movement gathers individuals in some cells"}
    if features.TRAITS in also:
        limits = traits | dict(limits or {})
    else:
        refuses = {features.TRAITS: _FROM_ONE_START, **(refuses or {})}
    return Support(
        name,
        (*features.BASIC, *also),
        refuses={features.TIME_DEPENDENCE: _CONSTANT, **(refuses or {})},
        leaves_out=(*features.OPEN_EDGES, *features.NOISE, features.EVENTS),
        limits={features.TIME_DEPENDENT_MOVEMENT: _NOT_GATHERING, **(limits or {})},
    )


WELL_MIXED = support_of("equilibria", also=(*STRUCTURE, features.TRAITS))


class Dynamics(Mixture):
    """A `Mixture` that knows its species. States are (compartment, state), the species first.

    Of the `size` compartments, the first `organisms` make up the `species`. Sterile males keep
    their place in a state, and are zero. The levels of any `traits` come last.

    Args:
        system: The model on its landscape.
        absent: The compartments that are held at zero, and left out of states.
    """

    left_out: tuple[str, ...] = ()
    """Remarks on the features of the scenario that play no part."""

    def __init__(self, system: System, absent: Collection[int] = ()) -> None:
        if system.carriers and not isinstance(system, InLevels):
            system = InLevels.of(system)
        super().__init__(system)
        self.model, self.generations = system.model, system.generations
        self.kept = [index for index in range(len(system.names)) if index not in absent]
        if len(absent):
            vars(self).update(vars(self.only(self.kept)))
            self.uneven = [place for place, index in enumerate(self.kept) if index in self.uneven]
        self.names = tuple(system.names[index] for index in self.kept)
        self.traits = {index: own.species for index, own in system.carriers.items()}
        """For the level of each trait, its species."""
        self.variables = self.names[: len(self.names) - len(self.traits)]
        """The names of the compartments that are densities."""
        self.is_field = np.array([i >= system.census.organisms for i in self.kept])
        self.size, self.organisms = len(self.kept), int((~self.is_field).sum())
        self.members = system.census.populations.only(self.kept)
        """The compartments of each species, and then of each field."""
        self.species, self.stages = self.members.species, system.census.stages
        self.hybrids = self.members.hybrids
        self.is_structured = bool(self.stages or self.hybrids)
        self.total_names = tuple(self.members.names)
        self.species_names = self.total_names[: self.species]
        self.fields = self.total_names[self.species :]
        self.weights = self.members.weights[: self.species]
        """(species, compartment): how much each compartment counts in each species' density."""

    @classmethod
    def of(cls, scenario: Scenario, support: Support = WELL_MIXED) -> Self:
        """Of a scenario, for the analysis that has this support."""
        system = lay_out(scenario.model, scenario.space)
        left_out = support.require(system, scenario)
        dynamics = cls(InLevels.of(system, scenario.initial.traits) if system.carriers else system)
        if dynamics.traits and dynamics.gathers:
            raise support.refusal(features.TRAITS, _GATHERED_TRAITS)
        if any(formula.has(T) for formula in dynamics.governing):
            raise support.refusal(features.TIME_DEPENDENT_MOVEMENT, _CONSTANT)
        dynamics.left_out = left_out
        return dynamics

    @property
    def governing(self) -> list[Expr]:
        """The formulas that matter: growth, and the motilities that make profiles uneven."""
        live = [*self.members.compartments(range(len(self.members))), *self.traits]
        unfilled = {n: ZERO for index, n in enumerate(self.densities) if index not in live}
        growth = (self.formulas("growth")[index].xreplace(unfilled) for index in live)
        return [*growth, *(self.formulas("motility")[i] for i in self.uneven if i in live)]

    @property
    def in_cells(self) -> LocalRates:
        whole = super().in_cells
        return whole if self.size == len(whole.densities) else whole.only(self.kept)

    def with_constants(self, values: Mapping[Expr, float]) -> Self:
        other = super().with_constants(values)
        vars(other).pop("crosses", None)
        return other

    def formulas(self, quantity: Quantity) -> tuple[Expr, ...]:
        if quantity != "turnover" or not self.hybrids:
            return super().formulas(quantity)

        # Counted term by term, 1 - assortment would lend scarce hybrids the births of the pure
        # even where it is 0. So in a supply each factor without a density counts as one number.
        def turnover(own: Balance) -> Expr:
            supply = extract(own.supply, set(self.system.densities).isdisjoint, Finite)
            return gross(own.birth - own.death + supply / own.symbol)

        return tuple(map(turnover, self._balances))

    def log_slopes(self, states: Array, among: Mask | list[int] | None = None) -> Array:
        """`growth_slopes` as matrices, (state, compartment, cause), `among` some or else all."""
        slopes = self.growth_slopes(states).transpose(2, 0, 1)
        return slopes if among is None else slopes[:, among][:, :, among]

    def turnover(self, states: Array) -> Array:
        return np.asarray(self.values(states, "turnover")[0])

    def factor(self, states: Array) -> Array:
        """In generations, by what each compartment is multiplied."""
        factors = np.asarray(self.values(states, "factor")[0])
        return next_factors(self.traits, states, factors) if self.traits else factors

    def supply(self, states: Array) -> Array:
        return np.asarray(self.values(states, "supply")[0])

    def density(self, states: Array) -> Array:
        """Of each species, (species, ...), for states (compartment, ...)."""
        return np.array(self.members.totals(states)[: self.species])

    def totals(self, states: Array) -> Array:
        """The `density` of each species, and then the fields."""
        return np.array(self.members.totals(states))

    def stage_density(self, states: Array) -> Array | None:
        """(species, stage, ...), or None without a life cycle."""
        if not self.stages:
            return None
        kept = [self.system.species.index(name) for name in self.species_names]
        return np.asarray(self.system.census.by_stage(self._whole(states))[kept])

    def genotype_density(self, states: Array) -> Array | None:
        """(genotype, ...), or None without hybrids."""
        return self.system.census.genotype_densities(self._whole(states)) if self.hybrids else None

    def mean_traits(self, states: Array, present: Array | None = None) -> dict[str, Array]:
        """By name, as (species, ...). NaN but for the species `present`, by default all there."""
        present = states[: self.species] if present is None else present
        return mean_traits(self.system, states, present)

    def selected(self, present: Sequence[int]) -> tuple[int, ...]:
        """The levels of the traits that ever change where just these densities are above zero."""
        own = [index for index, species in self.traits.items() if species in present]
        if not own:
            return ()
        trials = np.zeros((self.size, _TRIAL_STATES))
        trials[list(present)] = trial_points(len(present)).T ** 0.2
        trials[own] = trial_levels(len(own), _TRIAL_STATES)
        changes = np.abs(self.growth(trials)) > 0
        return tuple(index for index in own if changes[index].any())

    def _whole(self, states: Array) -> Array:
        whole = np.zeros((len(self.system.names), *states.shape[1:]))
        whole[self.kept] = states
        return whole

    @cached_property
    def crosses(self) -> bool:
        """Whether pure parents have any hybrid offspring that survive, at any density."""
        trials = trial_points(self.size).T.copy()
        trials[self.hybrids] = 0.0
        return bool(self.hybrids and (self.supply(trials)[self.hybrids] > 0).any())

    def shares_among(self, stages: list[int]) -> Array:
        """How some compartments of one species share a density at its equilibrium alone."""
        return self.system.shares_among([self.kept[index] for index in stages])

    def with_fields(self, densities: Array) -> Array:
        """States in which these densities of the species meet the fields' usual start.

        Each is pure, has its stages as at its equilibrium alone, and its traits at their start.
        """
        states = np.zeros((self.size, densities.shape[1]))
        for own, density in zip(
            map(self.members.pure, range(self.species)), densities, strict=True
        ):
            states[own] = np.outer(self.shares_among(own), density)
        for index, heredity in self.system.carriers.items():
            varies = self.evaluate([heredity.variance], np.zeros(self.size)).any()
            states[index] = varies & (densities[heredity.species] > 0)
        for index in range(self.organisms, len(self.variables)):
            start = self.system.compartments[index].start
            states[index] = self.system.typical_rates.evaluate([start], states)[0]
        return states

    def values_in(self, kind: int) -> dict[Expr, float]:
        """The constants and maps in one kind of cell."""
        return {**self.system.constants, **{s: float(v[kind]) for s, v in self.maps.items()}}

    def on_floats(
        self, what: Literal["growth", "factor", "change", "supply", "log_slopes", "jacobian"]
    ) -> OnFloats:
        """That method for one state, flattened. Floats are far faster than arrays of one.

        The factor of a trait is 1 + growth here, from which `next_factors` makes the exact one.
        """
        methods: dict[str, Callable[[Array], Array]] = {
            "factor": lambda states: self.values(states, "factor")
        }

        def on_arrays(state: list[float]) -> Sequence[float]:
            method = methods.get(what) or getattr(self, what)
            return list(method(np.array(state)[:, None]).ravel().tolist())

        if len(self.shares) > 1 or self.size < len(self.system.names):
            return on_arrays
        if what == "log_slopes":
            slopes = slopes_of(self._balances, "growth", self.densities)
            formulas = tuple(n * s for n, s in zip(self.densities * self.size, slopes, strict=True))
        elif what == "jacobian":
            formulas = slopes_of(self._balances, "change", self.densities)
        else:
            formulas = self.formulas(what)
        known = self.values_in(0)
        function = float_function(formulas, (*self.densities, *known), self.densities)
        values = tuple(known.values())

        def on_floats(state: list[float]) -> Sequence[float]:
            try:
                return function(*state, *values)
            except (ArithmeticError, ValueError):  # Where NumPy gives infinity or NaN.
                return on_arrays(state)

        return on_floats


def reduced_quadrature(dynamics: Dynamics, times: Iterable[float | None] = (None,)) -> Dynamics:
    """A few weighted cells that stand in for a landscape of many, where an analysis needs speed.

    Non-negative least squares fits the weights to the landscape's mean rates at many trial states.
    That is exact where place enters the rates linearly, as 1/K does, and close otherwise. The trial
    states take the `times` in turn, for rates that depend on t.
    """
    kinds = len(dynamics.shares)
    if kinds <= _FEW_KINDS:
        return dynamics
    from scipy.optimize import nnls

    generator = np.random.default_rng(0)
    extremes = [end(values) for values in dynamics.maps.values() for end in (np.argmin, np.argmax)]
    chosen = np.union1d(generator.permutation(kinds)[:_CANDIDATE_KINDS], extremes)
    levels = np.log(10) * 9 * np.linspace(-1, 1, _TRIAL_STATES) ** 3
    trials = np.exp(levels + generator.normal(0, 1.5, (dynamics.size, _TRIAL_STATES)))
    trials[list(dynamics.traits)] = trial_levels(len(dynamics.traits), _TRIAL_STATES)
    rows = [np.ones((1, len(chosen) + 1))]
    for means, then in zip(trials.T, map(dynamics.at, cycle(times)), strict=False):
        profiles = then.profiles(means[:, None])[:, 0]
        rates = then.in_cells.values(means[:, None] * profiles, "birth", "death", "supply")
        with np.errstate(all="ignore"):
            rates[:2] *= profiles
        cells = np.vstack([*rates, profiles[dynamics.uneven]])
        rows.append(np.column_stack([cells[:, chosen], cells @ dynamics.shares]))
    table = np.vstack(rows)
    sizes = np.abs(table).max(axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    table = table[usable] / sizes[usable, None]
    try:
        weights = nnls(table[:, :-1], table[:, -1], maxiter=30 * len(chosen))[0]
    except RuntimeError:
        return dynamics
    used = weights > _LEAST_WEIGHT
    return dynamics.with_cells(chosen[used], weights[used] / weights[used].sum())


@dataclass(frozen=True)
class Face:
    """States in which only the compartments `present` are above zero. Points are (point, those)."""

    dynamics: Dynamics
    present: tuple[int, ...]

    @classmethod
    def of(cls, dynamics: Dynamics, state: Array) -> Face:
        return cls(dynamics, tuple(np.flatnonzero(state).tolist()))

    @cached_property
    def owners(self) -> Mask:
        """(compartment present, species or field present): which belongs to which."""
        owners = np.array([np.isin(self.present, own) for own in self.dynamics.members]).T
        return np.asarray(owners[:, owners.any(axis=0)])

    @cached_property
    def traits(self) -> Mask:
        """Which of the compartments present are the levels of traits."""
        return np.isin(self.present, list(self.dynamics.traits))

    def states(self, points: Array) -> Array:
        states = np.zeros((self.dynamics.size, len(points)))
        states[list(self.present)] = points.T
        return states

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """Growth, and its slopes against log density, both relative to turnover."""
        states, present = self.states(points), list(self.present)
        growth = self.dynamics.growth(states)[present].T
        slopes = self.dynamics.log_slopes(states, present)
        with np.errstate(all="ignore"):
            scale = self.dynamics.turnover(states)[present].T + np.abs(slopes).sum(axis=2)
            scale[scale == 0] = 1.0
            return growth / scale, slopes / scale[..., None]

    def roots(self, starts: Array, most_steps: int = 70) -> Array:
        """Where each start converges, or NaN. On a line of equilibria, a nearby point of it."""

        def iterate(points: Array, *_: object) -> tuple[Array, Array]:
            growth, slopes = self.linearised(points)
            errors, following = np.abs(growth).max(axis=1), np.full(points.shape, np.nan)
            going = np.isfinite(slopes).all(axis=(1, 2)) & (errors > 0)
            going &= ((points > LOWEST / 1000) & (points < 1000 * HIGHEST)).all(axis=1)
            if self.dynamics.traits:
                far = (np.abs(np.log(points[:, self.traits])) > np.log(FARTHEST)).any(axis=1)
                errors[far], going[far] = np.inf, False
            step = solve_each(slopes[going], -growth[going])
            following[going] = points[going] * np.clip(1 + step, 0.03, 30)
            return errors, following

        found, converged = newton_batch(
            iterate, starts, tolerance=2 * ROUNDING, most_steps=most_steps, polish=True
        )
        return np.where(converged[:, None], found, np.nan)

    def influence(self, points: Array) -> Array:
        """The most that each species or field moves any growth, as all its stages rise together.

        It is exactly zero only for one that moves none at any density.
        """
        slopes = self.linearised(points)[1]
        if not self.dynamics.is_structured:
            return np.asarray(np.abs(slopes).max(axis=1)[:, ~self.traits])
        influence = np.abs(slopes @ self._wholes).max(axis=1)
        if self.dynamics.hybrids:  # A rare species' pure ones go as the square of its hybrids.
            alleles = self._wholes * (2 - np.isin(self.present, self.dynamics.hybrids))[:, None]
            influence = np.minimum(influence, np.abs(slopes @ alleles).max(axis=1))
        # The slopes of a species' stages cancel, so that rounding hides a small influence.
        return np.asarray((influence + TINY) * self._ever_matters)

    @cached_property
    def _wholes(self) -> Mask:
        """As `owners`, with any hybrids as one more."""
        hybrids = np.isin(self.present, self.dynamics.hybrids)
        return np.column_stack([self.owners, hybrids]) if hybrids.any() else self.owners

    @cached_property
    def _ever_matters(self) -> Mask:
        slopes = self.linearised(trial_points(len(self.present)))[1]
        return np.asarray((np.abs(slopes @ self._wholes) > NEGLIGIBLE).any(axis=(0, 1)))

    def distinct_from_boundary(self, points: Array) -> Array:
        """Those roots in which no density is just rounding error."""
        points = points[np.isfinite(points).all(axis=1)]
        influence = self.influence(points)
        return np.asarray(points[~((influence > 0) & (influence < NEGLIGIBLE)).any(axis=1)])

    def uncertainty(self, points: Array) -> Array:
        """Of each root's log densities; infinite unless the root is simple beyond rounding."""
        growth, slopes = self.linearised(points)
        inverse = invert_each(slopes)
        with np.errstate(all="ignore"):
            # Column k: how far the root moves for the rounding in equation k.
            shifts = inverse * (ROUNDING + np.abs(growth))[:, None, :]
            spread = np.abs(shifts).sum(axis=2).max(axis=1)
            simple = spread < 0.02
            for shift in np.moveaxis(np.where(simple[:, None, None], shifts, 0.0), 2, 0):
                change = inverse @ (self.linearised(points * np.exp(shift))[1] - slopes)
                simple &= np.abs(np.trace(change, axis1=1, axis2=2)) < 0.2
        return np.where(simple, spread, np.inf)


def trial_points(count: int) -> Array:
    """Densities of that many compartments, (point, compartment), of all sizes and uneven."""
    levels = np.geomspace(LOWEST, HIGHEST, _TRIAL_STATES)[:, None]
    return np.asarray(levels * np.random.default_rng(0).lognormal(0, 2, (_TRIAL_STATES, count)))


def trial_levels(count: int, number: int) -> Array:
    """Levels of that many traits, (trait, point), most within a few units of their start."""
    generator = np.random.default_rng(1)
    return np.exp(generator.normal(0, generator.choice([0.5, 1.5, 3.0], number), (count, number)))


def is_multiple_root(dynamics: Dynamics, state: Array) -> bool:
    """Whether an equilibrium has a zero eigenvalue among the compartments that are present."""
    face = Face.of(dynamics, state)
    return bool(face.present and np.isinf(face.uncertainty(state[None, state > 0])[0]))


def solve_each(matrices: Array, targets: Array) -> Array:
    """Each linear system's solution, or where it is singular the shortest that fits best."""
    with np.errstate(all="ignore"):
        columns = np.maximum(np.abs(matrices).max(axis=1, keepdims=True), LEAST_SCALE)
        balanced = matrices / columns
        regular = np.abs(np.linalg.det(balanced)) > _REGULAR
        steps = np.empty((*targets.shape, 1))
        steps[regular] = np.linalg.solve(balanced[regular], targets[regular, :, None])
        if not regular.all():
            inverse = np.linalg.pinv(balanced[~regular], rtol=_RANK)
            steps[~regular] = inverse @ targets[~regular, :, None]
        return np.asarray(steps[..., 0] / columns[:, 0])
