"""What follows from a habitat's outline and edges: its area, its pieces and where it leaks."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialri.model.numeric import Array
from spatialri.space.boundary import FIXED, SIDES, kinds_in
from spatialri.space.cells import Cells

STRIPS = {
    "left": np.s_[:, :1],
    "right": np.s_[:, -1:],
    "bottom": np.s_[:1, :],
    "top": np.s_[-1:, :],
}
"""The cells of the plane along each side."""
_COUPLING = {"left": 0, "right": 0, "bottom": 1, "top": 2}


class Ground(Cells):
    boundary: Any
    habitat: Any
    outside: str

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        raise NotImplementedError

    @property
    def habitat_weights(self) -> Array:
        """The relative area of each cell of `values[mask]`."""
        return np.asarray(np.broadcast_to(self.relative_areas, self.plane)[self.mask])

    @property
    def habitat_area(self) -> float:
        return float(self.mask.sum(axis=1) @ self.areas[:, 0])

    def mean(self, values: Array) -> Array:
        """The mean over the habitat's area, of values (..., row, column)."""
        weights = self.habitat_weights
        return np.asarray((values[..., self.mask] * weights).sum(axis=-1) / weights.sum())

    def total(self, values: Array) -> Array:
        """Values (..., row, column) times area, summed over the habitat."""
        return self.mean(values) * self.habitat_area

    @property
    def periodic(self) -> tuple[bool, bool]:
        return self.boundary.get("left") == "periodic", self.boundary.get("top") == "periodic"

    @cached_property
    def has_barriers(self) -> bool:
        """Whether any cell is outside the habitat, be that lethal or not."""
        return self.habitat is not None and not self.mask.all()

    @property
    def is_lethal(self) -> bool:
        """Whether there is ground outside the habitat, and it kills."""
        return self.has_barriers and self.outside == "lethal"

    @property
    def edge_kinds(self) -> list[str]:
        """Each kind of edge that any species meets on any side, once."""
        return list(dict.fromkeys(k for rule in self.boundary.values() for k in kinds_in(rule)))

    @property
    def is_closed(self) -> bool:
        """Whether movement neither loses individuals nor brings any in."""
        return not (self.is_lethal or {FIXED, "absorbing"} & {*self.edge_kinds})

    @cached_property
    def regions(self) -> NDArray[np.int32]:
        """Connected pieces of habitat, numbered from 1, with 0 outside."""
        if not self.has_barriers:
            return np.ones(self.plane, dtype=np.int32)
        from scipy import ndimage, sparse

        labels, count = ndimage.label(self.mask)
        seams = [np.zeros((2, 0), dtype=int)]
        for periodic, ends in zip(self.periodic, (labels.T[[0, -1]], labels[[0, -1]]), strict=True):
            if periodic:
                seams.append(ends[:, ends.all(axis=0)])
        pairs = np.hstack(seams)
        links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1, count + 1))
        joined = sparse.csgraph.connected_components(links, directed=False)[1]
        return np.asarray(joined[labels], dtype=np.int32)

    def exposure_through(self, sides: Iterable[str]) -> Array | None:
        """Each cell's rate of loss over these sides and to lethal ground, per unit of mobility."""
        gates = [self.gate(side) for side in sides]
        if self.is_lethal:
            lethal = ~self.mask
            for axis, periodic in zip((1, 0), self.periodic[: self.dimensions], strict=False):
                cells, mode = np.arange(self.plane[axis]), "wrap" if periodic else "clip"
                for shift, side in zip((-1, 1), SIDES["yx"[axis]], strict=True):
                    beside = lethal.take(cells + shift, axis, mode=mode)  # type: ignore[call-overload]
                    gates.append(self._to_face(side) * (beside & self.mask))
        return np.asarray(sum(gates)) if gates else None

    def gate(self, side: str) -> Array:
        """Each cell's rate of exchange with that side's edge, per unit of mobility."""
        gate = np.zeros(self.plane)
        gate[STRIPS[side]] = np.broadcast_to(self._to_face(side), self.plane)[STRIPS[side]]
        return gate

    def _to_face(self, side: str) -> Array:
        # A face is half as far away as the neighbour beyond it.
        return 2 * self.geometry.couplings[:, _COUPLING[side], None]
