"""Where mixing faster would never give the well-mixed run, say what that run is instead."""

from __future__ import annotations

import numpy as np

from spatialri.model.numeric import Array
from spatialri.space.system import System


def mixing_remarks(system: System, state: Array) -> list[str]:
    """One sentence for each reason why there is no fast-mixing limit from this start."""
    landscape, mask = system.landscape, system.landscape.mask
    if not landscape.dimensions:
        return []
    notes = _open_edges(system)
    jumping = landscape.is_lethal and system.model.time == "generations"
    if (pieces := landscape.regions.max()) > 1 and not jumping:
        notes.append(
            f"No movement joins the {pieces} pieces of habitat, but the well-mixed population "
            "pools them."
        )
    # Trial densities, since a mobility may vanish only where nobody is.
    trial = np.maximum(state, state.max(axis=(1, 2), keepdims=True) + 1e-100)
    mobilities = system.evaluate([v.mobility for v in system.variables], trial)[:, mask]
    for variable, mobility in zip(system.variables, mobilities, strict=True):
        if not mobility.any():
            notes.append(f"{variable.name} does not move, but the well-mixed population pools it.")
        elif not mobility.all():
            notes.append(
                f"{variable.name} cannot leave part of the habitat, which the well-mixed "
                "population takes as a very low mobility there."
            )
    if system.model.time == "generations":
        if any(np.ptp(pulse.amounts[mask]) for pulse in system.events if pulse.kind != "remove"):
            notes.append(
                "Those that an event adds in one place breed there before their offspring "
                "disperse, but the well-mixed population spreads them evenly at once."
            )
        if any(np.ptp(pulse.amounts[mask]) for pulse in system.events if pulse.kind == "remove"):
            notes.append(
                "The survivors of a removal in one place breed where they are, but the well-mixed "
                "population loses the same share everywhere."
            )
        if landscape.has_barriers and not jumping:
            notes.append(
                "Offspring that would land outside habitat stay at home, but in the well-mixed "
                "population all are spread evenly over it."
            )
        if (system.evaluate([v.death for v in system.species], trial)[:, mask] < 1).any():
            notes.append(
                "Surviving adults stay where they are however far offspring disperse, but the "
                "well-mixed population mixes them too."
            )
    return notes


def _open_edges(system: System) -> list[str]:
    notes, borders = [], system.borders
    if any("absorbing" in kinds.values() for kinds in borders.kinds):
        notes.append(
            "Absorbing edges would empty a habitat that mixed instantly, so the well-mixed "
            "population loses nobody at its edges."
        )
    if system.landscape.is_lethal:
        notes.append(
            "Lethal ground would empty a habitat that mixed instantly, so the well-mixed "
            "population loses nobody to it."
        )
    if fed := [v.name for v, top in zip(system.variables, borders.highest, strict=True) if top]:
        notes.append(
            "A fixed density on an edge would fill a habitat that mixed instantly, so the "
            f"well-mixed population has no mainland: no {' or '.join(fed)} arrives or leaves."
        )
    return notes
