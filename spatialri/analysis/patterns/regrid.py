"""The same model, landscape and state on cells of half or twice the size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.space.landscape import Landscape


@dataclass(frozen=True)
class Regrid:
    """Formulas are evaluated afresh on the new cells. Maps given as arrays keep their steps."""

    old: Landscape
    finer: bool = True

    @property
    def cells(self) -> tuple[int, ...]:
        """An axis of one cell stays so."""
        return tuple(n if n == 1 else 2 * n if self.finer else n // 2 for n in self.old.cells)

    def landscape(self) -> Landscape:
        habitat = self.old.habitat
        if habitat is not None and not isinstance(habitat, str):
            habitat = self._map(np.array(self.old.mask))
        layers = {name: self._entry(layer) for name, layer in self.old.layers.items()}
        return self.old.replace(cells=self.cells, habitat=habitat, layers=layers)

    def model(self, model: Model) -> Model:
        mapped = {
            (entry.term, entry.name)
            for entry in model.equations.coefficients
            if not isinstance(entry.value, float | str)
        }
        terms = {term.name: term for term in model.terms}
        changes = {f"{t}.{name}": self._entry(model.value(terms[t], name)) for t, name in mapped}
        return model.with_parameters(changes) if changes else model

    def state(self, state: Array, new: Landscape) -> Array:
        """Linear between neighbours in which a variable lives, so nothing crosses a barrier."""
        if self.old.has_barriers:
            from scipy.ndimage import distance_transform_edt

            rows, columns = distance_transform_edt(~self.old.mask, None, False, True)
            nearest = self._map(state[:, rows, columns])
        for axis, cells, periodic in zip((-1, -2), self.cells, self.old.periodic, strict=False):
            count = state.shape[axis]
            places = (np.arange(cells) + 0.5) * count / cells - 0.5
            own = np.floor(places + 0.5).astype(int)
            other = own + np.sign(places - own).astype(int)
            near = state.take(own, axis)
            far = state.take(other, axis, mode="wrap" if periodic else "clip")
            weight = np.abs(places - own).reshape(-1, *[1] * (-1 - axis))
            state = np.where((near > 0) & (far > 0), near + weight * (far - near), near)
        if self.old.has_barriers:
            state = np.where(self._map(np.array(self.old.mask)), state, nearest)
        return np.where(new.mask, state, 0.0)

    def _entry(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._entry(inner) for inner in value]
        return self._map(np.asarray(value)) if np.ndim(value) else value

    def _map(self, values: Any) -> Any:
        for axis, cells in zip((-1, -2), self.cells, strict=False):
            places = (np.arange(cells) + 0.5) * values.shape[axis] / cells
            values = values.take(places.astype(int), axis)
        return values
