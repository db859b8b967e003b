"""Remarks for a well-mixed run that is not the limit of ever faster movement."""

from __future__ import annotations

import numpy as np

from spatialri.model.rates import TRACE
from spatialri.numerics import Array
from spatialri.space.system import System
from spatialri.wording import listed


def mixing_remarks(system: System, state: Array) -> list[str]:
    """One sentence for each reason why there is no fast-mixing limit from this start."""
    landscape, mask = system.landscape, system.landscape.mask
    if not landscape.dimensions:
        return []
    remarks = _open_edges(system)
    jumping = landscape.is_lethal and system.generations
    if (pieces := landscape.regions.max()) > 1 and not jumping:
        remarks.append(
            f"No movement joins the {pieces} pieces of habitat, but the well-mixed population "
            "pools them."
        )
    # Trial densities, since a mobility may vanish only where nobody is.
    trial = np.maximum(state, state.max(axis=(1, 2), keepdims=True) + TRACE)
    trial[system.census.first_carrier :] = 0.0
    mobilities = system.rates.values(trial, "mobility")[0][:, mask]
    census, still = system.census, ~mobilities.any(axis=1)
    # In generations only offspring move, which a later remark says once for all stages.
    together = census.by_genotype(still).all(axis=0) & bool(census.stages)
    if together.any() and not system.generations:
        stages = listed(repr(stage) for stage in np.compress(together, census.stages).tolist())
        words = "stages {} do" if together.sum() > 1 else "stage {} does"
        remarks.append(
            f"The {words.format(stages)} not move, but the well-mixed population pools them."
        )
    said = [*np.tile(together, len(census.genotypes)), *[False] * len(census.fields)]
    for name, mobility, is_said in zip(system.names, mobilities, said, strict=False):
        if is_said:
            continue
        if not mobility.any():
            remarks.append(f"{name} does not move, but the well-mixed population pools it.")
        elif not mobility.all():
            remarks.append(
                f"{name} cannot leave part of the habitat, which the well-mixed "
                "population takes as a very low mobility there."
            )
    if system.generations:
        own = (pulse for pulse in system.events if pulse.compartments[0] not in system.carriers)
        local = {pulse.kind for pulse in own if np.ptp(pulse.amounts[mask])}
        if local - {"remove"}:
            remarks.append(
                "Those that an event adds in one place breed there before their offspring "
                "disperse, but the well-mixed population spreads them evenly at once."
            )
        if "remove" in local:
            remarks.append(
                "The survivors of a removal in one place breed where they are, but the well-mixed "
                "population loses the same share everywhere."
            )
        if landscape.has_barriers and not jumping:
            remarks.append(
                "Offspring that would land outside habitat stay at home, but in the well-mixed "
                "population all are spread evenly over it."
            )
        deaths = system.rates.values(trial, "death")[0, : census.organisms]
        if census.stages:
            remarks.append(
                "Only offspring disperse. All others stay where they are, but the well-mixed "
                "population mixes every stage."
            )
        elif (deaths[:, mask] < 1).any():
            remarks.append(
                "Surviving adults stay where they are however far offspring disperse, but the "
                "well-mixed population mixes them too."
            )
    return remarks


def _open_edges(system: System) -> list[str]:
    remarks, borders = [], system.borders
    if any("absorbing" in kinds.values() for kinds in borders.kinds):
        remarks.append(
            "Absorbing edges would empty a habitat that mixed instantly, so the well-mixed "
            "population loses nobody at its edges."
        )
    if system.landscape.is_lethal:
        remarks.append(
            "Lethal ground would empty a habitat that mixed instantly, so the well-mixed "
            "population loses nobody to it."
        )
    if fed := [
        system.names[i] for i in np.flatnonzero(borders.highest) if i not in system.carriers
    ]:
        remarks.append(
            "A fixed density on an edge would fill a habitat that mixed instantly, so the "
            f"well-mixed population has no mainland: no {' or '.join(fed)} arrives or leaves."
        )
    return remarks
