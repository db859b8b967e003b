"""One species and its residents on uniform ground: their equilibria, and the natural units of time
and length from which the searches choose their grids and durations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from spatialri.analysis.critical_size.radial import Radial, Rings
from spatialri.analysis.fronts.homogeneous import Species, require_no_others
from spatialri.analysis.phase.equilibria import equilibria_of
from spatialri.errors import InputError, choose
from spatialri.model import features
from spatialri.model.features import Support
from spatialri.model.model import Model
from spatialri.model.parameters import as_list
from spatialri.model.rates import TRACE
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array
from spatialri.numerics.richardson import Estimate
from spatialri.scenario import Scenario
from spatialri.space.initial import resident_densities
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out
from spatialri.wording import listed

_IN_TIME = (
    "There is then no fixed threshold. Set the parameter that varies to one value, or try sizes "
    "with `spatialri run` (sr.simulate)."
)
_OUTLINE = (
    "The outline of the scenario's habitat plays no part. For how small that shape can be, use "
    "`spatialri steady --vary space.size=END`."
)
_IN_PLACE = (
    "A threshold size is for even ground. Set the parameter that varies to its value at the site"
)
THRESHOLDS = Support(
    "threshold",
    (*features.BASIC, features.STAGES, features.HYBRIDS),
    refuses={
        features.TIME_DEPENDENCE: _IN_TIME,
        features.TIME_DEPENDENT_MOVEMENT: _IN_TIME,
        features.ESTABLISHMENT: f"{_IN_PLACE}.",
        features.PLACE_DEPENDENCE: f"{_IN_PLACE}, or use `spatialri pinning` "
        "(sr.thresholds.pinning).",
        features.TRAITS: "A population may adapt before it is lost, so its fate depends on the "
        "traits that it starts with as well as on a size. Sweep the size with `spatialri sweep` "
        "(sr.sweep), or put a number in the trait's place.",
    },
    leaves_out={
        **{each: each.left_out for each in (*features.NOISE, features.EVENTS)},
        **dict.fromkeys(features.OPEN_EDGES, "The scenario's own edges play no part."),
        **dict.fromkeys((features.BARRIERS, features.LETHAL_GROUND), _OUTLINE),
    },
    limits={features.BIRTHS_WHERE_ABSENT: "not of a species that is taken to be absent"},
)

Stages: TypeAlias = str | Sequence[str] | None

SHAPES = ("strip", "disc")
_KERNEL_TABLES = 1e-5
"""The relative error in the width of a tabulated kernel, which no finer grid removes."""
_ABSENT = 1e-20
"""Of an equilibrium's highest density."""
_SLOWEST = 1e-7
"""A rate below this share of the fastest sets no time scale."""
_PROBES = 600


def _residents(model: Model, focal: int, against: Species) -> list[int]:
    word = against.lower() if isinstance(against, str) and against not in model.species else ""
    if against is None or word == "none":
        return []
    if word == "others":
        return [index for index in range(len(model.species)) if index != focal]
    chosen = sorted({model.species_index(one, "against") for one in as_list(against)})
    if focal in chosen:
        raise InputError(f"{model.species[focal]} cannot be its own resident. Name another.")
    return chosen


def _released(model: Model, focal: int, stage: Stages) -> list[int]:
    census = model.census
    if stage is not None and (sterile := {*census.stages_named(stage)} & {*census.uncounted}):
        raise InputError(
            f"The stage {min(sterile)!r} does not breed, so no release of it spreads. Name one of: "
            f"{', '.join(census.counted)}. To release sterile males, give a run an event."
        )
    return census.populations.pure(focal) if stage is None else census.members(focal, stage)


class Site:
    """The community is the focal species, its residents and all resources and predators.

    These are numbered as `populations`. If only some stages are released, the focal population is
    those and all that come of them. So it has hybrids only if it crosses with a resident.

    A `reach` is the distance from the middle of a strip or a disc to its edge.
    """

    def __init__(
        self,
        scenario: Scenario,
        species: int | str,
        against: Species,
        shape: str | None,
        stage: Stages = None,
    ) -> None:
        model = scenario.model
        self.names, self.generations = model.species, model.time == "generations"
        self.focal = model.species_index(species)
        self.released = _released(model, self.focal, stage)
        """The compartments of a release."""
        self.residents = _residents(model, self.focal, against)
        self.resident_names = tuple(self.names[index] for index in self.residents)
        self.on_plane = scenario.space.dimensions == 2
        self.shape = SHAPES[self.on_plane] if shape is None else choose("shape", shape, SHAPES)
        self.size_per_reach = 1 if self.shape == "disc" else 2
        """A size is a disc's radius, or a strip's whole width."""
        space = scenario.space if scenario.space.dimensions else Landscape.line(cells=2)
        system = lay_out(model, space)
        self.remarks = THRESHOLDS.require(system, scenario)
        self.system = system.uniform(Landscape.line(cells=1))
        self.populations = model.census.populations
        self.fields = list(range(len(self.names), len(self.populations)))
        self.community = [self.focal, *self.residents, *self.fields]
        for present in ([self.focal, *self.residents], self.residents):
            require_no_others(THRESHOLDS, self.system, present)
        self._equilibria = equilibria_of(system)
        self.own = self._descendants(self.released)
        """The compartments of the focal population."""
        self.barren = self.own != self.populations[self.focal] and not self._founds(self.own)
        """Whether the stages released cannot found a population, as one sex may not."""
        unborn = {*self.populations[self.focal]} - {*self.own}
        for index, members in enumerate(self.populations):
            self.populations = self.populations.narrowed(index, sorted({*members} - unborn))
        self.weights = self.populations.weights[self.focal, self.own]
        """How much each of its compartments counts in the focal species' density."""
        self.mixed = self._on(Rings(np.array([0.0, 1.0]), disc=False, lethal=False))
        """The well-mixed model, as one ring that nobody leaves."""
        self.states = self._states()
        self.alone = resident_densities(self.system)
        totals = [np.zeros(len(self.populations)), *map(self.totals, self.states)]
        highest = np.max(totals, axis=0)
        self.levels = np.where(highest > 0, highest, [*self.alone, *np.ones(len(self.fields))])
        """Each population's usual density."""
        self.shares = np.zeros(len(system.compartments))
        """Each compartment's usual share of its genotype or field."""
        for members in self.populations.parts:
            self.shares[members] = self.system.shares_among(members)
        self.scales = self.populations.by_compartment(self.levels)
        """Each compartment's usual density, or that of its population if it is usually empty."""
        self.scales *= np.where(self.shares > _ABSENT, self.shares, 1.0)
        self.vacant = self._vacant()
        """The equilibrium without the focal species: the stable one, if there is any."""
        self.rare_growth = self.mixed.rare_rate(self.vacant[:, None], self.focal)
        self._measure()

    def totals(self, state: Array) -> Array:
        return self.populations.totals(state)

    def peaks(self, state: Array) -> Array:
        """Each population's highest density in any ring."""
        return np.asarray(self.totals(state).max(axis=1))

    def holds(self, state: Array, wanted: Sequence[int]) -> bool:
        """Whether all these populations are somewhere in a state."""
        return bool(self.populations.present(state)[list(wanted)].all())

    def with_focal(self, density: float) -> Array:
        """The vacant state with the focal species added, its stages in their usual shares."""
        state, pure = self.vacant.copy(), self.populations.pure(self.focal)
        state[pure] = density * self.shares[pure]
        return state

    def _states(self) -> list[Array]:
        states = []
        for one in self._equilibria:
            states += [one.state, *(() if one.ends is None else one.ends)]
        states = [np.where(state > _ABSENT * state.max(), state, 0.0) for state in states]
        allowed = self.populations.compartments(self.community)
        return [state for state in states if not np.delete(state, allowed).any()]

    def _descendants(self, stages: list[int]) -> list[int]:
        """These stages of the focal species, and all that come of them at some densities."""
        members, reached = self.populations[self.focal], sorted(stages)
        if reached == members:
            return reached
        spread = np.random.default_rng(0).uniform(-3, 3, (len(self.system.names), _PROBES))
        probes = 10 ** (spread + np.linspace(-12, 12, _PROBES))
        residents = [i for resident in self.residents for i in self.populations.pure(resident)]
        probes[residents, ::2] = 0.0
        while True:
            there = [*reached, *residents, *self.populations.compartments(self.fields)]
            trials = probes * np.isin(np.arange(len(probes)), there)[:, None]
            (supply,) = self.system.rates.values(trials, "supply")
            before, reached = reached, [i for i in members if i in there or (supply[i] > 0).any()]
            if reached == before:
                return reached

    def _founds(self, stages: list[int]) -> bool:
        """Whether these include all breeders, or all the stages of some equilibrium."""
        census, members = self.system.census, self.populations[self.focal]
        needs = [{i for i in members if state[i]} for state in self._states()]
        needs.append({*census.members(self.focal, census.breeding or None)})
        return any(need and need <= {*stages} for need in needs)

    def rate_at(self, state: Array, among: Sequence[int] = ()) -> float:
        """The growth of the fastest disturbance, counting the arrival of those `among`."""
        column = state[:, None]
        arrivals = [self.mixed.rare_rate(column, i) for i in among if not self.holds(state, [i])]
        return max([self.mixed.leading_rate(column).real, *arrivals])

    def _vacant(self) -> Array:
        states = [s for s in self.states if not s[self.own].any() and self.holds(s, self.residents)]
        if states:
            return max(states, key=lambda s: (self.is_steady(s), np.count_nonzero(s), s.sum()))
        if self.residents:
            verb = "does not persist" if len(self.residents) == 1 else "do not persist together"
            raise InputError(
                f"Without {self.names[self.focal]}, {listed(self.resident_names)} {verb} at "
                "any equilibrium, so there is no such resident. Name another with `against`, or "
                '"none".'
            )
        return np.zeros(len(self.system.compartments))

    def is_steady(self, state: Array) -> bool:
        """Whether an equilibrium lasts while no further species arrives."""
        live = self.mixed.present(state[:, None])
        trace = np.trace(self.mixed.jacobian(state[live, None], live)) if live else 0.0
        return bool(self.rate_at(state, self.fields) <= NEGLIGIBLE_RATE * abs(trace))

    @property
    def is_neutral(self) -> bool:
        """Whether it can take a resident's place, little by little, with nothing growing."""
        return abs(self.rare_growth) <= NEGLIGIBLE_RATE * self.fast and any(
            (self.totals(np.abs(one.points - self.vacant).T).T / self.levels).max(axis=1).min()
            < 0.1
            for one in self._equilibria
            if one.points is not None and one.dimension and one.state[self.own].any()
        )

    def established(self, wanted: list[int]) -> list[Array]:
        """The equilibria to start from: for each company that has all `wanted`, its best ones."""
        companies: dict[bytes, list[Array]] = {}
        for state in self.states:
            if self.holds(state, wanted):
                companies.setdefault((state > 0).tobytes(), []).append(state)
        starts = []
        for states in companies.values():
            stable = [state for state in states if self.is_steady(state)]
            starts += stable or [max(states, key=lambda state: state[self.own].sum())]
        return starts

    def _measure(self) -> None:
        """Set the natural rates `fast` and `slow` and the natural lengths `fine` and `wide`, from
        the states that lie between vacant and occupied ground."""
        filled = self.with_focal(self.levels[self.focal])
        ends = self.established([self.focal]) or [filled]
        way = np.linspace(0, 1, 65)
        path = np.hstack([np.outer(self.vacant, 1 - way) + np.outer(end, way) for end in ends])
        if crosses := self.populations.overlap:
            census = self.system.census
            census.by_genotype(path)[:] = census.randomly_mated(census.by_stage(path))
        path[self.own] += TRACE * self.shares[self.own, None]
        birth, gain, death, grown, mobility = self.system.rates.values(
            path, "birth", "gain", "death", "transfers", "mobility"
        )
        # A field's supply balances its turnover, and would hide it.
        fields = self.populations.compartments(self.fields)
        gain[fields] = birth[fields]
        coefficients = mobility[self.populations.compartments(self.community)]
        sigmas = coefficients.mean(axis=1)
        if not (coefficients >= 0).all():
            raise InputError("A mobility or sigma is negative or undefined at some density.")
        moving = [i for i in self.own if mobility[i].any() and path[i].any()]
        self.moves = bool(moving)
        self.colonises = self.moves and self._founds(self._descendants(moving))
        """Whether the stages that move can found a population where they arrive."""
        if self.generations:
            self.mixed.next_generation(filled[:, None])  # It refuses rates that are out of range.
            born = gain - grown / np.maximum(path, TINY)
            mobility = mobility**2 * np.clip(born, TRACE, 1.0) / 2
        stays = (path > 0) / np.fmax(np.fmax(gain, death), TRACE)
        growth, mobility = (self._over_life(rates, stays) for rates in (gain - death, mobility))
        if crosses:  # Genotypes may turn over quickly, while ancestry hardly changes.
            change, ancestry = map(self.totals, (self.system.rates.change(path), path))
            growth[:2] = (change / (ancestry + TINY))[self.community[:2]]
        self.fastest_growth = float(np.nanmax(growth[0], initial=0.0))
        if self.generations:
            growth = np.log(np.clip(growth + 1, 0.2, 5.0))
        seen = np.abs(growth[self.totals(path)[self.community] > 2 * TRACE])
        returns = [abs(self.rate_at(state)) for state in (*ends, self.vacant)]
        self.fast = max(seen.max(), *(min(r, 2.0) if self.generations else r for r in returns[:-1]))
        self.fast = self.fast or 1.0
        # On a straight way between two states, growth may be barely positive by chance.
        rise = max(growth[0].max(), 0.1 * np.abs(growth[0]).max())
        paces = (*returns, rise, self.rare_growth)
        self.slow = min([self.fast, *(rate for rate in paces if rate > _SLOWEST * self.fast)])
        usual = [np.median(row) for row in mobility if np.median(row) > 0] or [1.0]
        self.mobility = float(max(mobility.max(), *usual))
        self.wide = math.sqrt(self.mobility / self.slow)
        self.fine = math.sqrt(min(usual) / self.fast)
        if self.generations:
            self.fine = float(min(sigmas[sigmas > 0], default=1.0))
            self.wide = max(self.wide, float(sigmas.max()))

    def _over_life(self, rates: Array, stays: Array) -> Array:
        """For each of the community, the mean rate of its stages by the time spent in each."""

        def mean(own: list[int]) -> Array:
            weighted = np.where(stays[own] > 0, rates[own], 0.0) * stays[own]
            return np.asarray(weighted.sum(axis=0) / (stays[own].sum(axis=0) + TINY))

        members = (self.populations[index] for index in self.community)
        return np.array([mean(own) if own[1:] else rates[own[0]] for own in members])

    def _on(self, rings: Rings) -> Radial:
        return Radial(self.system, rings, self.populations)

    def radial(self, edges: Array, *, lethal: bool, flat: bool = False) -> Radial:
        """The model on these rings; if `flat`, on a strip whatever the shape asked for."""
        disc = self.shape == "disc"
        return self._on(Rings(edges, disc and not flat, lethal, self.on_plane or disc))

    def estimate(self, reach: float, doubt: float) -> Estimate:
        """The size for a reach that has this relative error."""
        size = self.size_per_reach * reach
        return Estimate(size, size * (doubt + _KERNEL_TABLES * self.generations))
