"""Set movement beside the size of a map, where a slip in units would otherwise go unseen."""

from __future__ import annotations

import numpy as np

from spatialri.errors import warn
from spatialri.model.numeric import Array
from spatialri.space.landscape import Landscape
from spatialri.space.system import System


def is_mapped(space: Landscape) -> bool:
    return space.recipe is not None and bool(space.recipe.placements)


def scale_of(system: System, state: Array) -> str:
    """A sentence on the map's cells and how far the most mobile species moves on it."""
    landscape = system.landscape
    unit = " km" if landscape.geographic else " map units"
    cells = " x ".join(map(str, landscape.cells))
    width, height = np.divide(landscape.extent, landscape.cells).tolist()
    side = f"{width:.3g}" + f" x {height:.3g}" * (abs(width / height - 1) > 0.01)
    reach = _reach(system, state)
    clock = "generation" if system.model.time == "generations" else "unit of time"
    return (
        f"The map has {cells} cells of {side}{unit}. Movement along one axis is up to "
        f"{reach:.3g}{unit}, or {reach / min(width, height):.3g} cells, in a {clock}."
    )


def warn_of_long_moves(system: System, state: Array) -> None:
    landscape = system.landscape
    if _reach(system, state) <= max(landscape.extent):
        return
    name = "sigma" if system.model.time == "generations" else "m"
    hint = "If the file has no cell size, give the map's width and height as space.size."
    if landscape.geographic:
        hint = "In longitude and latitude, lengths are kilometres."
    warn(f"{scale_of(system, state)} That crosses the whole map: check the unit of {name}. {hint}")


def _reach(system: System, state: Array) -> float:
    """The standard deviation of displacement."""
    mobilities = system.evaluate([species.mobility for species in system.species], state)
    most = float(np.nan_to_num(mobilities[:, system.landscape.mask]).max(initial=0.0))
    return most if system.model.time == "generations" else (2 * most) ** 0.5
