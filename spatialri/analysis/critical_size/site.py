"""One species and its residents on even ground: their equilibria, and their scales."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spatialri.analysis.critical_size.radial import RARE, Radial, Rings, local_rates
from spatialri.analysis.critical_size.refinement import Estimate
from spatialri.analysis.phase.equilibria import equilibria
from spatialri.analysis.sources import require_no_others
from spatialri.errors import InputError, choose
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_whole
from spatialri.scenario import Scenario
from spatialri.space.initial import resident_densities
from spatialri.space.landscape import Landscape
from spatialri.space.system import System, lay_out
from spatialri.wording import listed

SHAPES = ("strip", "disc")
_KERNEL_TABLES = 1e-5
"""The relative error in the width of a tabulated kernel, which no finer grid removes."""


def species_index(model: Model, species: Any, what: str = "species") -> int:
    if isinstance(species, str) and (species in model.species or not species.isdecimal()):
        return int(model.species.index(choose("species", species, model.species)))
    number = int(species) if isinstance(species, str) else species
    return int(as_whole(what, number, low=1, high=len(model.species))) - 1


def _residents(model: Model, focal: int, against: Any) -> list[int]:
    word = against.lower() if isinstance(against, str) and against not in model.species else ""
    if against is None or word == "none":
        return []
    if word == "others":
        return [index for index in range(len(model.species)) if index != focal]
    chosen = sorted({species_index(model, one, "against") for one in as_list(against)})
    if focal in chosen:
        raise InputError(f"{model.species[focal]} cannot be its own resident. Name another.")
    return chosen


def _some_space(scenario: Scenario) -> Landscape:
    return scenario.space if scenario.space.dimensions else Landscape.line(cells=2)


def _even_system(scenario: Scenario) -> System:
    system = lay_out(scenario.model, _some_space(scenario))
    if system.depends_on_time:
        raise InputError(
            "This model's rates depend on t, so it has no fixed threshold. Set the parameter that "
            "varies to one value, or try sizes with `spatialri run` (sr.simulate)."
        )
    used = [s for s in system.maps if any(formula.has(s) for formula in system.formulas)]
    if any(np.ptp(system.maps[symbol][system.landscape.mask]) for symbol in used):
        raise InputError(
            "This model's rates vary from place to place, and a threshold size is for even "
            "ground. Set the parameter that varies to its value at the site, or use "
            "`spatialri pinning` (sr.thresholds.pinning)."
        )
    return system.uniform(Landscape.line(cells=1))


def _left_out(scenario: Scenario) -> tuple[str, ...]:
    notes = {
        "Noise is left out.": scenario.noise.environmental or scenario.noise.demographic,
        "Events are left out.": scenario.events,
        "The outline of the scenario's habitat plays no part. For how small that shape can be, "
        "use `spatialri steady --follow space.size=END`.": scenario.space.has_barriers,
    }
    return tuple(note for note, applies in notes.items() if applies)


class Site:
    """The community is the focal species, its residents and all resources and predators."""

    def __init__(self, scenario: Scenario, species: Any, against: Any, shape: str | None) -> None:
        model = scenario.model
        self.names, self.generations = model.species, model.time == "generations"
        self.focal = species_index(model, species)
        self.residents = _residents(model, self.focal, against)
        self.on_plane = scenario.space.dimensions == 2
        self.shape = SHAPES[self.on_plane] if shape is None else choose("shape", shape, SHAPES)
        self.system = _even_system(scenario)
        self.fields = list(range(len(self.names), len(self.system.compartments)))
        self.community = [self.focal, *self.residents, *self.fields]
        for present in (self.community, self.residents):
            require_no_others(self.system, present, "A threshold")
        self.notes = _left_out(scenario)
        self.mixed = Radial(self.system, Rings(np.array([0.0, 1.0]), disc=False, lethal=False))
        """The well-mixed model, as one ring that nobody leaves."""
        self._equilibria = equilibria(scenario.model, _some_space(scenario))
        self.states = self._states()
        self.alone = resident_densities(self.system)
        self.levels = self._levels()
        self.vacant = self._vacant()
        """The equilibrium without the focal species: the stable one, if there is any."""
        self.rare_growth = self.mixed.rare_rate(self.vacant[:, None], self.focal)
        self._measure()

    def _states(self) -> list[Array]:
        states = []
        for one in self._equilibria:
            states += [one.state, *(() if one.ends is None else one.ends)]
        states = [np.where(state > 1e-20 * state.max(), state, 0.0) for state in states]
        return [state for state in states if not np.delete(state, self.community).any()]

    def _levels(self) -> Array:
        """Each variable's usual density."""
        highest = np.max([np.zeros(len(self.system.compartments)), *self.states], axis=0)
        return np.where(highest > 0, highest, np.append(self.alone, np.ones(len(self.fields))))

    def rate_at(self, state: Array, among: Any = ()) -> float:
        """The growth of the fastest disturbance, counting the arrival of those `among`."""
        column = state[:, None]
        arrivals = [self.mixed.rare_rate(column, index) for index in among if not state[index]]
        return max([self.mixed.leading_rate(column, self.mixed.present(column)).real, *arrivals])

    def _vacant(self) -> Array:
        states = [s for s in self.states if not s[self.focal] and s[self.residents].all()]
        if states:
            return max(states, key=lambda s: (self.is_steady(s), np.count_nonzero(s), s.sum()))
        if self.residents:
            verb = "does not persist" if len(self.residents) == 1 else "do not persist together"
            raise InputError(
                f"Without {self.names[self.focal]}, {self.resident_names} {verb} at any "
                'equilibrium, so there is no such resident. Name another with `against`, or "none".'
            )
        return np.zeros(len(self.system.compartments))

    def is_steady(self, state: Array) -> bool:
        """Whether an equilibrium lasts while no further species arrives."""
        column = state[:, None]
        slopes = self.mixed.jacobian(column, live) if len(live := self.mixed.present(column)) else 0
        return bool(
            self.rate_at(state, self.fields) <= 1e-9 * np.abs(np.trace(np.atleast_2d(slopes)))
        )

    @property
    def is_neutral(self) -> bool:
        """Whether it can take a resident's place, little by little, with nothing growing."""
        return abs(self.rare_growth) <= 1e-9 * self.fast and any(
            one.dimension and one.state[self.focal] > 0 and self._reaches_vacant(one.points)
            for one in self._equilibria
        )

    def _reaches_vacant(self, points: Any) -> bool:
        return bool((np.abs(points - self.vacant) / self.levels).max(axis=1).min() < 0.1)

    @property
    def resident_names(self) -> str:
        return listed([self.names[index] for index in self.residents])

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
        """Rates and lengths, from the states that lie between vacant and occupied ground."""
        filled = self.vacant.copy()
        filled[self.focal] = self.levels[self.focal]
        ends = self.established([self.focal]) or [filled]
        way = np.linspace(0, 1, 65)
        path = np.hstack([np.outer(self.vacant, 1 - way) + np.outer(end, way) for end in ends])
        path[self.focal] += RARE
        birth, death, _, mobility = local_rates(self.system, path)[:, self.community]
        if not (mobility >= 0).all():
            raise InputError("A mobility or sigma is negative or undefined at some density.")
        if self.generations:
            self.mixed.next_generation(filled[:, None])
        growth = birth - death
        self.fastest_growth = float(np.nanmax(growth[0], initial=0.0))
        self.moves = bool(mobility[0].any())
        if self.generations:
            growth = np.log(np.clip(growth + 1, 0.2, 5.0))
            mobility = mobility**2 * np.clip(birth, RARE, 1.0) / 2
        seen = np.abs(growth[(path[self.community] > 2 * RARE)])
        returns = [abs(self.rate_at(state)) for state in (*ends, self.vacant)]
        self.fast = max(seen.max(), *(min(r, 2.0) if self.generations else r for r in returns[:-1]))
        self.fast = self.fast or 1.0
        # On a straight way between two states, growth may be barely positive by chance.
        gain = max(growth[0].max(), 0.1 * np.abs(growth[0]).max())
        rates = (*returns, gain, self.rare_growth)
        self.slow = min([self.fast, *(rate for rate in rates if rate > 1e-7 * self.fast)])
        usual = [np.median(row) for row in mobility if np.median(row) > 0] or [1.0]
        self.mobility = float(max(mobility.max(), *usual))
        self.wide = math.sqrt(self.mobility / self.slow)
        self.fine = math.sqrt(min(usual) / self.fast)
        if self.generations:
            sigmas = local_rates(self.system, path)[3, self.community].mean(axis=1)
            self.fine = (
                float(sigmas[sigmas > 0].min(initial=self.wide * 1e9)) if sigmas.any() else 1.0
            )
            self.wide = max(self.wide, float(sigmas.max()))

    def radial(self, edges: Array, *, lethal: bool, flat: bool = False) -> Radial:
        """The model on these rings; if `flat`, on a strip whatever the shape asked for."""
        disc = self.shape == "disc"
        return Radial(self.system, Rings(edges, disc and not flat, lethal, self.on_plane or disc))

    def estimate(self, reach: float, doubt: float) -> Estimate:
        """The size for a reach that has this relative error."""
        size = self.size_of(reach)
        return Estimate(size, size * (doubt + _KERNEL_TABLES * self.generations))

    def size_of(self, reach: Any) -> Any:
        """A disc's radius or a strip's whole width, from the distance of the edge to the middle."""
        return reach * (1 if self.shape == "disc" else 2)
