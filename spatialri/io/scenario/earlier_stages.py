"""Carry the stages of an earlier result over to a model, whose life cycle may be another."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialri.errors import InputError, quote, warn
from spatialri.model.census import Census
from spatialri.numerics import Array
from spatialri.space.system import System


def carried_over(
    densities: Mapping[str, Array], earlier: Census, source: str, system: System, genotype: int
) -> Array:
    """One genotype's densities by earlier stage, as the model's (stage, row, column).

    Stages go by name. Earlier adults are shared between the sexes, and earlier sexes are added up.
    """
    census, filled = system.census, set[str]()
    levels = np.zeros((len(census.names), *system.landscape.plane))
    for stage, values in densities.items():
        names = [stage, *(group for group, stages in earlier.groups.items() if stage in stages)]
        home = next((name for name in names if name in (*census.stages, *census.groups)), None)
        if home is not None:
            members = census.of_genotype(genotype, home)
            levels[members] += np.multiply.outer(system.shares_among(members), values)
            filled.update(census.stages_named(home))
        elif values.any() and stage in earlier.uncounted:
            warn(f"The stage {stage!r} of {source} was left out: this model does not have it.")
        elif values.any():
            new = next((s for s in census.counted if s not in earlier.stages), census.counted[0])
            raise InputError(
                f"There are the stages {quote(list(earlier.stages))} in {source}, but the model "
                f"has {quote(list(census.stages))}. Say under [initial.stages] what each starts "
                f'from, such as {new} = {{file = "...", stage = "{stage}"}}.'
            )
    if empty := [stage for stage in census.counted if stage not in filled]:
        warn(
            f"The stages {quote(empty)} start empty, as they are not in {source}. To confirm it, "
            "or to fill them, say under [initial.stages] what each stage starts from."
        )
    return np.asarray(census.by_genotype(levels)[genotype])
