"""Name the outcome of a run: who is left, and whether they live apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spatialri.runs.measures import measure
from spatialri.runs.tally import OUTCOMES, Outcome
from spatialri.solvers.run import Run


class Outcomes(NamedTuple):
    """One entry per replicate."""

    present: Any
    """(replicate, species)"""
    apart: Any

    @property
    def kinds(self) -> Any:
        """Indices into OUTCOMES."""
        nobody, not_all = ~self.present.any(axis=1), ~self.present.all(axis=1)
        return np.select([nobody, not_all, ~self.apart], [0, 1, 2], 3)

    def each(self, species: Sequence[str]) -> list[Outcome]:
        pairs = zip(self.kinds, self.present, strict=True)
        return [Outcome.of(OUTCOMES[kind], present, species) for kind, present in pairs]


def classify(run: Run) -> Outcomes:
    measures = measure(run.densities, run.system.landscape)
    return Outcomes(
        measures["peak_density"] > run.thresholds,
        measures["overlap"] < run.settings.overlap_threshold,
    )
