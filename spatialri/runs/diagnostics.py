"""Warnings about a run: cells too coarse for its fronts, movement out of scale with its map, and
a species that is left only on scraps of habitat, or only as seeds. Each is judged cheaply.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from spatialri.engine.resolution import coarse_grid
from spatialri.engine.simulation import Simulation
from spatialri.errors import warn
from spatialri.numerics import Array
from spatialri.runs.measures import CELLS, Flags
from spatialri.space.system import System
from spatialri.wording import listed

_SCRAP = 0.05
"""A share of the habitat's area."""
_TRACE = 1e-6
"""A stage with less than this share of its species is as good as empty."""


class ResolutionCheck:
    """Call `look` at every stop of a run. It looks five times at most, and warns once."""

    def __init__(self, run: Simulation) -> None:
        self.run, self.due = run, run.settings.duration / 16

    def look(self) -> None:
        elapsed, duration = self.run.time - self.run.settings.start, self.run.settings.duration
        if elapsed < self.due:
            return
        self.due = min(2 * elapsed, duration) if elapsed < duration else math.inf
        if words := coarse_grid(self.run, self.run.system.start):
            self.due = math.inf
            warn(words)


def scale_of(system: System, state: Array) -> str:
    """A sentence on the map's cells and how far the most mobile species moves on it."""
    landscape = system.landscape
    unit = " km" if landscape.geographic else " map units"
    cells = " x ".join(map(str, landscape.cells))
    width, height = np.divide(landscape.extent, landscape.cells).tolist()
    side = f"{width:.3g}" + f" x {height:.3g}" * (abs(width / height - 1) > 0.01)
    reach = _displacement(system, state)
    clock = "generation" if system.generations else "unit of time"
    return (
        f"The map has {cells} cells of {side}{unit}. Movement along one axis is up to "
        f"{reach:.3g}{unit}, or {reach / min(width, height):.3g} cells, in a {clock}."
    )


def warn_of_long_moves(system: System, state: Array) -> None:
    landscape = system.landscape
    if _displacement(system, state) <= max(landscape.extent):
        return
    name = "sigma" if system.generations else "m"
    hint = "If the file has no cell size, give the map's width and height as space.size."
    if landscape.geographic:
        hint = "In longitude and latitude, lengths are kilometres."
    warn(f"{scale_of(system, state)} That crosses the whole map: check the unit of {name}. {hint}")


def _displacement(system: System, state: Array) -> float:
    """Its largest standard deviation along an axis, in a generation or a unit of time."""
    mobilities = system.evaluate(
        system.rates.formulas("mobility")[: system.census.organisms], state
    )
    most = float(np.nan_to_num(mobilities[:, system.landscape.mask]).max(initial=0.0))
    return most if system.generations else (2 * most) ** 0.5


def stranded(run: Simulation) -> Iterator[str]:
    """A sentence for each species left only on cut-off scraps. A stray cell can decide a run."""
    system, landscape = run.system, run.system.landscape
    jumping = landscape.is_lethal and system.generations
    if not landscape.has_barriers or jumping:
        return
    pieces = landscape.regions[landscape.mask]
    shares = np.bincount(pieces, landscape.habitat_weights) / landscape.habitat_weights.sum()
    for index, name in enumerate(system.model.species):
        own = zip(run.species_state[:, index], run.thresholds[:, index], strict=True)
        alive = (density[landscape.mask] > threshold for density, threshold in own)
        held = np.array([shares[np.unique(pieces[each])].sum() for each in alive])
        small = held[(held > 0) & (held < _SCRAP)]
        if len(small):
            often = how_often(len(small), len(held))
            yield (
                f"{often}{name!r} is left only in cut-off pieces that make up "
                f"{100 * small.max():.2g}% of the habitat. space.smallest_piece drops such pieces "
                "from a map."
            )


def without_breeders(run: Simulation, present: Flags) -> Iterator[str]:
    """A sentence for each species that is present, but only as seeds, eggs or the like."""
    census = run.system.census
    if not census.breeding:
        return
    peaks = census.by_stage(run.batch.state.max(axis=CELLS), axis=1)
    held = (peaks > _TRACE * run.species_peaks[..., None]) & np.isin(census.stages, census.counted)
    waiting = present & held.any(axis=2) & ~(held & np.isin(census.stages, census.breeding)).any(2)
    for index in np.flatnonzero(waiting.any(axis=0)):
        stages = np.compress(held[waiting[:, index], index].any(axis=0), census.stages).tolist()
        yield (
            f"{how_often(waiting[:, index].sum(), len(waiting))}{census.species[index]!r} is then "
            f"present only in the stage{'s' * (len(stages) > 1)} {listed(map(repr, stages))}."
        )


def how_often(count: int, replicates: int) -> str:
    return f"In {count} of {replicates} replicates " * (replicates > 1)


def share(part: float) -> str:
    """As a percentage, to three digits."""
    return f"{100 * part:.3g}%"
