"""The front that forms where two ranges meet, or where one species meets empty space."""

from __future__ import annotations

from typing import Any

from spatialri.analysis.fronts.answer import BLENDS, Front
from spatialri.analysis.fronts.boundary import Boundary
from spatialri.analysis.fronts.medium import Unsolved
from spatialri.analysis.fronts.states import States, species_numbers
from spatialri.analysis.fronts.terrace import travelling_fronts
from spatialri.errors import warn
from spatialri.io.scenario import Scenario
from spatialri.model.model import Model
from spatialri.model.parameters import as_number
from spatialri.runs.resolution import CELLS_ACROSS


def front(model: Model | Scenario | str, *, species: Any = None, tolerance: float = 1e-5) -> Front:
    """The speed, width, profile and kind of the boundary between two ranges on an endless line.

    `species` names the two that meet, by default the first two, or one that enters empty space.
    `tolerance` is the relative error aimed at. A scenario's space, start and duration play no
    part, but a grid too coarse for the front is warned of.
    """
    scenario = model if isinstance(model, Scenario) else Scenario.of(model)
    found = front_in(scenario, species, tolerance)
    widths = [boundary.width / CELLS_ACROSS for boundary in found.fronts if boundary.width]
    # A pulled front's leading edge falls by a factor e over two thirds of its lag.
    widths += [boundary.lag / 1.5 for boundary in found.fronts if boundary.lag]
    space = scenario.space
    sides = (float(space.geometry.widths.max()), space.geometry.height)
    cell = max((side for side, n in zip(sides, space.cells, strict=False) if n > 1), default=0)
    if widths and min(widths) < cell:
        warn(
            f"The front is too narrow for the scenario's cells of {cell:.3g}. In a run on that "
            "grid it would move at the wrong speed, or stick. Use cells no wider than "
            f"{min(widths):.2g}. The values given here do not depend on them."
        )
    return found


def front_in(scenario: Scenario, species: Any, tolerance: float) -> Front:
    tolerance = as_number("tolerance", tolerance, low=1e-7, high=0.01)
    model = scenario.model
    chosen = species_numbers(model.species, species)
    states = States.of(scenario, chosen)
    fronts, cycles, notes = _fronts(states, tolerance)
    names = tuple(model.species[index] for index in chosen)
    if fronts:
        for own, (name, state) in enumerate(zip(names, (states.left, states.right), strict=False)):
            if not state[own]:
                notes.append(f"Alone, {name} dies out, so its side is empty.")
    if len(model.species) > 2 and species is None:
        notes.append("The other species are absent. Choose another pair with `species`.")
    if scenario.noise.environmental or scenario.noise.demographic:
        notes.append("The scenario's noise is left out.")
    if scenario.events:
        notes.append("The scenario's events are left out.")
    generations = model.time == "generations"
    return Front(names, tuple(chosen), tuple(fronts), generations, cycles, tuple(notes))


def _fronts(states: States, tolerance: float) -> tuple[list[Boundary], bool, list[str]]:
    """The fronts, whether densities cycle, and what else there is to say."""
    medium, count = states.medium, states.medium.species
    if not (states.left[:count].any() or states.right[:count].any()):
        who = "neither species keeps" if count == 2 else f"{medium.names[0]} does not keep"
        return [], False, [f"There is no front: alone, {who} to a density above zero."]
    if not medium.pace(states.left, states.right)[1].any():
        return [], False, ["There is no front: nothing moves, so the ranges stay as they start."]
    # Movement away from others is all that can hold neutral species apart.
    can_hold = medium.responsive and (
        medium.generations or medium.system.model.movement != "fickian"
    )
    if states.neutral and not can_hold:
        return [], False, [BLENDS]
    notes: list[str]
    try:
        if states.cycling or states.neutral:
            raise Unsolved("a range cycles" if states.cycling else "the species are neutral")
        fronts, cycles, notes = travelling_fronts(states, tolerance), False, []
        if any(front.speed is not None and front.width is None for front in fronts):
            notes.append(
                "Width and overlap go by frequency, and one species is too much denser than the "
                "other to measure them. Count both in like units."
            )
    except Unsolved as reason:
        from spatialri.analysis.fronts.simulated import simulated_fronts

        fronts, cycles, notes = simulated_fronts(states, str(reason))
    if len(fronts) == 1 and states.inhabited and any(state[:2].all() for state in states.between):
        notes.append(
            "Well mixed, the species can also coexist, but coexistence does not spread from a "
            "contact."
        )
    return fronts, cycles, notes
