"""The edges of a landscape as each species and field of a model meets them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.formula import parse
from spatialri.model.numeric import Array, evaluate
from spatialri.model.parameters import Parameter
from spatialri.model.symbols import X, Y
from spatialri.space.boundary import FIXED, SIDES, is_fixed
from spatialri.space.ground import STRIPS
from spatialri.space.landscape import Landscape

_COMPASS = {"west": "left", "east": "right", "south": "bottom", "north": "top"}


class Borders:
    """`names` are those of the variables, of which the first `species` are species."""

    def __init__(self, landscape: Landscape, names: Sequence[str], species: int) -> None:
        self.landscape = landscape
        self.kinds: list[dict[str, str]] = [{} for _ in names]
        """For each variable, the kind on each side. A density fixed at 0 is absorbing."""
        self.sources: dict[tuple[str, int], Array] = {}
        """By side and variable, the fixed density along that side's strip of cells."""
        for side, rule in landscape.boundary.items():
            for index, own in enumerate(_by_variable(side, rule, names, species)):
                if is_fixed(own):
                    density = _along(landscape, side, own[FIXED], names[index])
                    own = FIXED if density.any() else "absorbing"
                    if own == FIXED:
                        self.sources[side, index] = density
                self.kinds[index][side] = own

    @property
    def highest(self) -> Array:
        """Each variable's highest fixed density, or 0."""
        highest = np.zeros(len(self.kinds))
        for (_, index), density in self.sources.items():
            highest[index] = max(highest[index], density.max())
        return highest

    def open_sides(self, variable: int) -> tuple[str, ...]:
        """Those over which it leaves for good."""
        kinds = self.kinds[variable]
        return tuple(side for side in kinds if kinds[side] in (FIXED, "absorbing"))

    def check_reach(self, names: Sequence[str], over_lethal_ground: bool) -> None:
        """Refuse a source from which nobody could ever arrive."""
        landscape = self.landscape
        if over_lethal_ground and landscape.is_lethal:
            return
        for index in np.flatnonzero(self.highest).tolist():
            own = {side: d for (side, variable), d in self.sources.items() if variable == index}
            if not any(density[landscape.mask[STRIPS[s]]].any() for s, density in own.items()):
                raise InputError(
                    f"{names[index]!r} has a fixed density on the {' and '.join(own)} edge, but no "
                    "habitat touches it there, so nobody could arrive. Crop the landscape to the "
                    "habitat, or introduce the species by an event."
                )


def _by_variable(side: str, rule: Any, names: Sequence[str], species: int) -> list[Any]:
    """One kind holds for fields too. Whoever a list, table or fixed density leaves out reflects."""
    if isinstance(rule, str):
        return [rule] * len(names)
    given = rule[FIXED] if is_fixed(rule) else rule
    if isinstance(given, Mapping):
        if lost := [key for key in given if key.lower() in _COMPASS and key not in names]:
            raise InputError(f"The side {quote(lost[0])} is called {_COMPASS[lost[0].lower()]}.")
        what = f"species or field in the {side} boundary"
        own = {names.index(choose(what, name, names)): value for name, value in given.items()}
    elif not isinstance(given, list):
        own = dict.fromkeys(range(species), given)
    elif len(given) in (species, len(names)):
        own = dict(enumerate(given))
    else:
        fields = f", or {len(names)} with the fields" * (len(names) > species)
        raise InputError(
            f"The {side} boundary {quote(rule)} must have {species} entries, one per "
            f"species{fields}."
        )
    if is_fixed(rule):
        own = {index: {FIXED: density} for index, density in own.items()}
    return [own.get(index, "reflecting") for index in range(len(names))]


def _along(landscape: Landscape, side: str, density: float | str, name: str) -> Array:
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
