"""Where mixing faster would never give the well-mixed run, say what that run is instead."""

from __future__ import annotations

import numpy as np

from spatialri.model.numeric import Array
from spatialri.space.system import System


def caveats(system: System, state: Array) -> list[str]:
    """One sentence for each reason why there is no fast-mixing limit from this start."""
    landscape, mask = system.landscape, system.landscape.mask
    if not landscape.dimensions:
        return []
    notes = []
    if "absorbing" in landscape.boundary.values():
        notes.append(
            "Absorbing edges would empty a habitat that mixed instantly, so the well-mixed "
            "population loses nobody at its edges."
        )
    if (pieces := landscape.regions.max()) > 1:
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
        if landscape.has_barriers:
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
