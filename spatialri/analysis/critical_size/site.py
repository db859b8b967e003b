"""One species and its residents on uniform ground: their equilibria, and the natural units of time
and length from which the searches choose their grids and durations."""

from __future__ import annotations

import math
from collections.abc import Sequence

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
from spatialri.numerics import NEGLIGIBLE_RATE, Array
from spatialri.numerics.richardson import Estimate
from spatialri.scenario import Scenario
from spatialri.space.initial import resident_densities
from spatialri.space.landscape import Landscape
from spatialri.space.system import lay_out
from spatialri.wording import listed

_IN_TIME = (
    "There is then no fixed threshold. Set the parameter that varies to one value, or try sizes "
    "with `spatialri run` (sr.simulate)."
)
_OUTLINE = (
    "The outline of the scenario's habitat plays no part. For how small that shape can be, use "
    "`spatialri steady --vary space.size=END`."
)
THRESHOLDS = Support(
    "threshold",
    features.BASIC,
    refuses={
        features.TIME_DEPENDENCE: _IN_TIME,
        features.TIME_DEPENDENT_MOVEMENT: _IN_TIME,
        features.PLACE_DEPENDENCE: "A threshold size is for even ground. Set the parameter that "
        "varies to its value at the site, or use `spatialri pinning` (sr.thresholds.pinning).",
    },
    leaves_out={
        **{each: each.left_out for each in (*features.NOISE, features.EVENTS)},
        **dict.fromkeys(features.OPEN_EDGES, "The scenario's own edges play no part."),
        **dict.fromkeys((features.BARRIERS, features.LETHAL_GROUND), _OUTLINE),
    },
    limits={features.BIRTHS_WHERE_ABSENT: "not of a species that is taken to be absent"},
)

SHAPES = ("strip", "disc")
_KERNEL_TABLES = 1e-5
"""The relative error in the width of a tabulated kernel, which no finer grid removes."""
_ABSENT = 1e-20
"""Of an equilibrium's highest density."""
_SLOWEST = 1e-7
"""A rate below this share of the fastest sets no time scale."""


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


class Site:
    """The community is the focal species, its residents and all resources and predators.

    A `reach` is the distance from the middle of a strip or a disc to its edge.
    """

    def __init__(
        self, scenario: Scenario, species: int | str, against: Species, shape: str | None
    ) -> None:
        model = scenario.model
        self.names, self.generations = model.species, model.time == "generations"
        self.focal = model.species_index(species)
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
        self.fields = list(range(len(self.names), len(system.compartments)))
        self.community = [self.focal, *self.residents, *self.fields]
        for present in ([self.focal, *self.residents], self.residents):
            require_no_others(THRESHOLDS, self.system, present)
        self.mixed = Radial(self.system, Rings(np.array([0.0, 1.0]), disc=False, lethal=False))
        """The well-mixed model, as one ring that nobody leaves."""
        self._equilibria = equilibria_of(system)
        self.states = self._states()
        self.alone = resident_densities(self.system)
        highest = np.max([np.zeros(len(system.compartments)), *self.states], axis=0)
        self.levels = np.where(highest > 0, highest, [*self.alone, *np.ones(len(self.fields))])
        """Each compartment's usual density."""
        self.vacant = self._vacant()
        """The equilibrium without the focal species: the stable one, if there is any."""
        self.rare_growth = self.mixed.rare_rate(self.vacant[:, None], self.focal)
        self._measure()

    def _states(self) -> list[Array]:
        states = []
        for one in self._equilibria:
            states += [one.state, *(() if one.ends is None else one.ends)]
        states = [np.where(state > _ABSENT * state.max(), state, 0.0) for state in states]
        return [state for state in states if not np.delete(state, self.community).any()]

    def rate_at(self, state: Array, among: Sequence[int] = ()) -> float:
        """The growth of the fastest disturbance, counting the arrival of those `among`."""
        column = state[:, None]
        arrivals = [self.mixed.rare_rate(column, index) for index in among if not state[index]]
        return max([self.mixed.leading_rate(column).real, *arrivals])

    def _vacant(self) -> Array:
        states = [s for s in self.states if not s[self.focal] and s[self.residents].all()]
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
            (np.abs(one.points - self.vacant) / self.levels).max(axis=1).min() < 0.1
            for one in self._equilibria
            if one.points is not None and one.dimension and one.state[self.focal] > 0
        )

    def established(self, wanted: list[int]) -> list[Array]:
        """The equilibria to start from: for each company that has all `wanted`, its best ones."""
        companies: dict[bytes, list[Array]] = {}
        for state in self.states:
            if state[wanted].all():
                companies.setdefault((state > 0).tobytes(), []).append(state)
        starts = []
        for states in companies.values():
            stable = [state for state in states if self.is_steady(state)]
            starts += stable or [max(states, key=lambda state: state[self.focal])]
        return starts

    def _measure(self) -> None:
        """Set the natural rates `fast` and `slow` and the natural lengths `fine` and `wide`, from
        the states that lie between vacant and occupied ground."""
        filled = self.vacant.copy()
        filled[self.focal] = self.levels[self.focal]
        ends = self.established([self.focal]) or [filled]
        way = np.linspace(0, 1, 65)
        path = np.hstack([np.outer(self.vacant, 1 - way) + np.outer(end, way) for end in ends])
        path[self.focal] += TRACE
        rates = self.system.rates.values(path, "birth", "gain", "death", "mobility")
        # A field's supply balances its turnover, and would hide it.
        rates[0, : len(self.names)] = rates[1, : len(self.names)]
        birth, _, death, mobility = rates[:, self.community]
        sigmas = mobility.mean(axis=1)
        if not (mobility >= 0).all():
            raise InputError("A mobility or sigma is negative or undefined at some density.")
        if self.generations:
            self.mixed.next_generation(filled[:, None])  # It refuses rates that are out of range.
        growth = birth - death
        self.fastest_growth = float(np.nanmax(growth[0], initial=0.0))
        self.moves = bool(mobility[0].any())
        if self.generations:
            growth = np.log(np.clip(growth + 1, 0.2, 5.0))
            mobility = mobility**2 * np.clip(birth, TRACE, 1.0) / 2
        seen = np.abs(growth[(path[self.community] > 2 * TRACE)])
        returns = [abs(self.rate_at(state)) for state in (*ends, self.vacant)]
        self.fast = max(seen.max(), *(min(r, 2.0) if self.generations else r for r in returns[:-1]))
        self.fast = self.fast or 1.0
        # On a straight way between two states, growth may be barely positive by chance.
        gain = max(growth[0].max(), 0.1 * np.abs(growth[0]).max())
        paces = (*returns, gain, self.rare_growth)
        self.slow = min([self.fast, *(rate for rate in paces if rate > _SLOWEST * self.fast)])
        usual = [np.median(row) for row in mobility if np.median(row) > 0] or [1.0]
        self.mobility = float(max(mobility.max(), *usual))
        self.wide = math.sqrt(self.mobility / self.slow)
        self.fine = math.sqrt(min(usual) / self.fast)
        if self.generations:
            self.fine = float(min(sigmas[sigmas > 0], default=1.0))
            self.wide = max(self.wide, float(sigmas.max()))

    def radial(self, edges: Array, *, lethal: bool, flat: bool = False) -> Radial:
        """The model on these rings; if `flat`, on a strip whatever the shape asked for."""
        disc = self.shape == "disc"
        return Radial(self.system, Rings(edges, disc and not flat, lethal, self.on_plane or disc))

    def estimate(self, reach: float, doubt: float) -> Estimate:
        """The size for a reach that has this relative error."""
        size = self.size_per_reach * reach
        return Estimate(size, size * (doubt + _KERNEL_TABLES * self.generations))
