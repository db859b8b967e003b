"""Notice a species that is left only on scraps of habitat which nobody else can reach."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialri.solvers.run import Run

SCRAP = 0.05
"""Of the habitat's area."""


def stranded(run: Run) -> Iterator[str]:
    """A sentence for each such species. One stray cell of a map can decide an outcome."""
    system, landscape = run.system, run.system.landscape
    jumping = landscape.is_lethal and system.model.time == "generations"
    if not landscape.has_barriers or jumping:
        return
    pieces = landscape.regions[landscape.mask]
    shares = np.bincount(pieces, landscape.habitat_weights) / landscape.habitat_weights.sum()
    for index, name in enumerate(system.model.species):
        own = zip(run.densities[:, index], run.thresholds[:, index], strict=True)
        alive = (density[landscape.mask] > threshold for density, threshold in own)
        held = np.array([shares[np.unique(pieces[each])].sum() for each in alive])
        small = held[(held > 0) & (held < SCRAP)]
        if len(small):
            often = f"In {len(small)} of {len(held)} replicates " * (len(held) > 1)
            yield (
                f"{often}{name!r} is left only in cut-off pieces that make up "
                f"{100 * small.max():.2g}% of the habitat. space.smallest_piece drops such pieces "
                "from a map."
            )
