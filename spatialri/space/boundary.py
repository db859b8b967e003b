"""Boundary conditions: reflecting (Neumann), periodic, absorbing or fixed (both Dirichlet).

A landscape keeps a rule for each side, as the user gave it: one kind for everyone, {"fixed":
densities}, or a list or table of those by species. `BoundaryConditions` matches it to a model.
"""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError, choose, quote
from spatialri.model.census import HYBRID, Census
from spatialri.model.formula import parse
from spatialri.model.numeric import evaluate
from spatialri.model.parameters import Parameter, as_entry, as_number, is_list
from spatialri.model.symbols import Expr, X, Y
from spatialri.numerics import Array

KINDS = ("reflecting", "periodic", "absorbing")
FIXED = "fixed"
SIDES = {"x": ("left", "right"), "y": ("bottom", "top")}
STRIPS = {
    "left": np.s_[:, :1],
    "right": np.s_[:, -1:],
    "bottom": np.s_[:1, :],
    "top": np.s_[-1:, :],
}
"""The cells of the plane along each side."""
_PLACES = [*SIDES, *(side for pair in SIDES.values() for side in pair)]
_COMPASS = {"west": "left", "east": "right", "south": "bottom", "north": "top"}


def by_side(boundary: Any, dimensions: int) -> dict[str, Any]:
    """The rule on each side, from one rule or a table by axis or side. The rest reflect."""
    axes = dict(list(SIDES.items())[:dimensions])
    sides: dict[str, Any] = {side: "reflecting" for pair in axes.values() for side in pair}
    if not is_by_place(boundary):
        return dict.fromkeys(sides, _side_rule(boundary))
    given = {choose("axis or side", key, [*axes, *sides]): rule for key, rule in boundary.items()}
    for place in sorted(given, key=lambda place: place in sides):  # A side overrides its axis.
        sides |= dict.fromkeys(axes.get(place, (place,)), _side_rule(given[place]))
    for low, high in axes.values():
        if (sides[low] == "periodic") != (sides[high] == "periodic"):
            raise InputError(
                f"A periodic boundary joins {low} to {high}, so both must be periodic."
            )
    return sides


def is_by_place(boundary: object) -> bool:
    """Whether this is a table by axis or side, misspelt or not, rather than one by species."""
    if not isinstance(boundary, Mapping):
        return False
    keys = (str(key).strip().lower() for key in boundary)
    return not boundary or any(difflib.get_close_matches(key, _PLACES, 1, 0.8) for key in keys)


def is_fixed(rule: object) -> bool:
    return isinstance(rule, Mapping) and [str(key).strip().lower() for key in rule] == [FIXED]


def kinds_in(rule: Any) -> list[str]:
    """Every kind that a side's rule names."""
    if isinstance(rule, str) or is_fixed(rule):
        return [rule if isinstance(rule, str) else FIXED]
    inner = rule.values() if isinstance(rule, Mapping) else rule
    return [kind for each in inner for kind in kinds_in(each)]


def _side_rule(given: Any) -> Any:
    if is_fixed(given):
        return {FIXED: _map_entries(_density, *given.values())}
    rule = _map_entries(_species_rule, given)
    if not isinstance(rule, str) and "periodic" in kinds_in(rule):
        raise InputError(
            f"boundary = {quote(given)}: a periodic edge is the shape of the landscape, so it "
            'holds for every species. Give "periodic" once for the axis.'
        )
    return rule


def _map_entries(read: Callable[[Any], Any], given: Any) -> Any:
    """Read one value, or each in a list or table."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, Mapping):
        return {str(name): read(value) for name, value in given.items()}
    return [read(value) for value in given] if is_list(given) else read(given)


def _species_rule(given: Any) -> Any:
    if is_fixed(given):
        return {FIXED: _density(*given.values())}
    if not isinstance(given, str) or given.strip().lower() == FIXED:
        raise InputError(
            f"A boundary is {', '.join(KINDS)}, or a density such as {{fixed = [1, 0]}}, "
            f"not {quote(given)}."
        )
    return choose("boundary", given, KINDS)


def _density(given: object) -> float | str:
    if isinstance(given, str) and isinstance(as_entry("A fixed density", given), str):
        return given
    return as_number("A fixed density", given)


class Bounded(Protocol):
    """What is needed of a `Landscape`, which itself uses this module."""

    @property
    def boundary(self) -> Mapping[str, Any]: ...
    @property
    def origin(self) -> tuple[float, ...]: ...
    @property
    def size(self) -> tuple[float, ...]: ...
    @property
    def coordinates(self) -> dict[Expr, Array]: ...
    @property
    def mask(self) -> NDArray[np.bool_]: ...
    @property
    def is_lethal(self) -> bool: ...


class BoundaryConditions:
    """Those of each compartment. `shares_among` divides a fixed density among some stages.

    A trait's carrier has its species' edges, over which newcomers bring the `trait_starts`.
    """

    def __init__(
        self,
        landscape: Bounded,
        census: Census,
        shares_among: Callable[[Sequence[int]], Array] | None = None,
        trait_starts: Mapping[int, Array] | None = None,
    ) -> None:
        self.landscape, names = landscape, census.names
        self._first_carrier = census.first_carrier
        self.kinds: list[dict[str, str]] = [{} for _ in names]
        """For each compartment, the kind on each side. A density fixed at 0 is absorbing."""
        self.sources: dict[tuple[str, int], Array] = {}
        """By side and compartment, the fixed density along that side's strip of cells."""
        self.by_stage: dict[tuple[str, int], list[int]] = {}
        """By side and compartment, the stages that a density is fixed for, if not all of them."""
        for side, rule in landscape.boundary.items():
            for index, (own, group) in enumerate(_by_compartment(side, rule, census)):
                if is_fixed(own):
                    density = _along(landscape, side, own[FIXED], names[index])
                    if shares_among and group != [index]:
                        density = density * (shares_among(group) @ np.equal(group, index))
                    if index < census.organisms and group != census.of_genotype(
                        census.owners[index]
                    ):
                        self.by_stage[side, index] = group
                    own = FIXED if density.any() else "absorbing"
                    if own == FIXED:
                        self.sources[side, index] = density
                self.kinds[index][side] = own
            for index, start in (trait_starts or {}).items():
                self.kinds[index][side] = self.kinds[species := census.owners[index]][side]
                if (side, species) in self.sources:
                    self.sources[side, index] = self.sources[side, species] * start[STRIPS[side]]

    @property
    def highest(self) -> Array:
        """Each compartment's highest fixed density, or 0."""
        highest = np.zeros(len(self.kinds))
        for (_, index), density in self.sources.items():
            highest[index] = max(highest[index], density.max()) * (index < self._first_carrier)
        return highest

    def open_sides(self, compartment: int) -> tuple[str, ...]:
        """The sides over which it leaves for good."""
        kinds = self.kinds[compartment]
        return tuple(side for side in kinds if kinds[side] in (FIXED, "absorbing"))

    def check_reach(self, names: Sequence[str], over_lethal_ground: bool) -> None:
        """Refuse a source from which nobody could ever arrive."""
        landscape = self.landscape
        if over_lethal_ground and landscape.is_lethal:
            return
        for index in np.flatnonzero(self.highest).tolist():
            own = {side: d for (side, owner), d in self.sources.items() if owner == index}
            if not any(density[landscape.mask[STRIPS[s]]].any() for s, density in own.items()):
                raise InputError(
                    f"{names[index]!r} has a fixed density on the {' and '.join(own)} edge, but no "
                    "habitat touches it there, so nobody could arrive. Crop the landscape to the "
                    "habitat, or introduce the species by an event."
                )


def _by_compartment(side: str, rule: Any, census: Census) -> list[tuple[Any, list[int]]]:
    """Each one's rule, and the compartments that share a density that it fixes.

    One kind holds for fields too. Whoever a list, table or fixed density leaves out reflects.
    Carriers are left out.
    """
    if isinstance(rule, str):
        return [(rule, [])] * census.first_carrier
    names, species = [*census.genotypes, *census.fields], [census.owners[i] for i in census.leads]
    listed = [*species, *range(len(census.genotypes), len(names))]
    stages = {
        f"{name}.{stage}": census.of_genotype(index, stage)
        for index, name in enumerate(census.genotypes)
        for stage in (*census.groups, *census.stages)
    }
    given = rule[FIXED] if is_fixed(rule) else rule
    if isinstance(given, Mapping):
        if lost := [key for key in given if key.lower() in _COMPASS and key not in names]:
            raise InputError(f"The side {quote(lost[0])} is called {_COMPASS[lost[0].lower()]}.")
        what = f"species or field in the {side} boundary"
        known = [*names, *stages]
        own = {known.index(choose(what, name, known)): value for name, value in given.items()}
    elif not isinstance(given, list):
        own = dict.fromkeys(species, given)
    elif len(given) in (len(species), len(listed)):
        own = dict(zip(listed, given, strict=False))
    else:
        fields = f", or {len(listed)} with the fields" * bool(census.fields)
        raise InputError(
            f"The {side} boundary {quote(rule)} must have {len(species)} entries, one per "
            f"species{fields}."
        )
    if is_fixed(rule):
        own = {index: {FIXED: density} for index, density in own.items()}
    wholes = [census.of_genotype(index) for index in range(len(census.genotypes))]
    wholes += [[field] for field in range(census.organisms, census.first_carrier)]
    rules = [(own.get(owner), wholes[owner]) for owner in census.owners[: census.first_carrier]]
    for at, group in enumerate(stages.values(), len(names)):
        for index in group if at in own else ():
            rules[index] = (own[at], group)
    size = census.per_species
    for index in range(size, 2 * size) if census.hybrids else ():
        if rules[index][0] is None:
            parents = (rules[index - size][0], rules[index + size][0])
            rules[index] = (_for_hybrids(side, *parents), rules[index][1])
    return [(kind or "reflecting", group) for kind, group in rules]


def _for_hybrids(side: str, *parents: Any) -> str:
    """Unless they are named, none lives beyond an edge. They leave if both species do."""
    reflect = {rule in (None, "reflecting") for rule in parents}
    if len(reflect) > 1:
        raise InputError(
            f"The {side} boundary reflects one species and lets the other leave. Say what hybrids "
            f'do there, by the name "{HYBRID}" in a table by species. With fixed densities, give '
            "the absent species 0."
        )
    return "reflecting" if reflect.pop() else "absorbing"


def _along(landscape: Bounded, side: str, density: float | str, name: str) -> Array:
    """A number or a formula, at the middle of each face on that side."""
    if isinstance(density, str):
        axis = int(side in SIDES["y"])
        edge = landscape.origin[axis] + landscape.size[axis] * (side in ("right", "top"))
        places: dict[Any, Any] = {**landscape.coordinates, (X, Y)[axis]: edge}
        formula = parse(density)
        if not formula.free_symbols <= places.keys():
            raise InputError(
                f"The fixed density {quote(density)} may use only {' and '.join(map(str, places))}."
            )
        values = evaluate(formula, places)
    else:
        values = np.asarray(density)
    Parameter(0.0).check(f"The fixed density of {name!r} on the {side} edge", values)
    return np.broadcast_to(values, landscape.mask[STRIPS[side]].shape)
