"""The engine's own equations on a grid, as a function whose zeros are the steady patterns."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spatialri.errors import InputError
from spatialri.model.equations import Variable, local_jacobian
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.symbols import ZERO, Expr, Finite
from spatialri.space.ground import STRIPS
from spatialri.space.landscape import Landscape
from spatialri.space.system import System, lay_out

if TYPE_CHECKING:
    from spatialri.analysis.patterns.linear import Linearisation

FLOOR = 1e-40
"""The lowest density of a species that is present, relative to its peak. It avoids 0/0."""
TRACE = 1e-80
"""The density at which an absent species is tried, far below any that is present."""
BOUNDLESS = 1e20
"""A per-capita rate above this at a trace, as 1 / n gives, has no finite limit."""
AT_ONCE = float(np.log(1e-7))
"""In generations, a lower rate is the logarithm of a multiplier that may be zero."""


class Unknowns:
    """The densities that may change, as one vector with each variable in units of its scale."""

    def __init__(self, free: NDArray[np.bool_], scales: Array) -> None:
        self.free, self.scales = free, scales
        self.variable = np.nonzero(free)[0]
        self.units: Array = scales[self.variable]
        self.size = len(self.units)

    def pack(self, state: Array) -> Array:
        return np.asarray(state[self.free] / self.units)

    def unpack(self, vector: Any) -> Array:
        state = np.zeros(self.free.shape, dtype=vector.dtype)
        state[self.free] = vector * self.units
        return state


class Scheme:
    """dn/dt = change(n), or n' = n + change(n). States are (variable, row, column)."""

    def __init__(self, system: System) -> None:
        self.system, self.landscape = system, system.landscape
        self.generations = system.model.time == "generations"
        self.drawn_on = system.landscape
        """The landscape on which formulas in x and y were evaluated, before any stretching."""

    def change(self, state: Array) -> Array:
        raise NotImplementedError

    def stretched(self, size: tuple[float, ...]) -> Scheme:
        """On a landscape of another size, where every cell keeps its habitat and its rates."""
        if size == self.landscape.size:
            return self
        old = self.landscape
        habitat = np.array(old.mask) if old.has_barriers else None
        system = replace(self.system, landscape=old.replace(size=size, habitat=habitat, layers={}))
        system.borders.kinds = self.system.borders.kinds
        system.borders.sources = self.system.borders.sources
        scheme = type(self)(system)
        scheme.drawn_on = self.drawn_on
        return scheme

    def linearised(self, state: Array, unknowns: Unknowns) -> Linearisation:
        raise NotImplementedError

    def on_cells(self, formulas: Any, state: Array) -> Array:
        values = self.system.evaluate(formulas, state)
        return np.where(self.landscape.mask, values, 0.0)

    def mobility(self, state: Array) -> Array:
        return self.on_cells([v.mobility for v in self.system.variables], state)

    def local_slopes(self, state: Array) -> Array:
        """The Jacobian without movement: (variable, variable responded to, row, column)."""
        slopes = self.on_cells(_local_slopes(self.system.variables), state)
        return slopes.reshape(len(state), *state.shape)

    def turnover(self, state: Array) -> Array:
        """The size of the per-capita terms that cancel in each cell, which sets their rounding."""
        variables = self.system.variables
        rates = self.on_cells([v.birth for v in variables] + [v.death for v in variables], state)
        own = np.abs(self.local_slopes(state)[range(len(state)), range(len(state))])
        return np.asarray(np.abs(rates).reshape(2, *state.shape).sum(axis=0) + own)

    def pace(self, state: Array, unknowns: Unknowns) -> float:
        """How fast the slowest variable responds where it lives: the yardstick for "slow"."""
        slopes = np.abs(self.local_slopes(state))
        response = np.sqrt(slopes * slopes.swapaxes(0, 1)).sum(axis=1)
        weights = np.where(unknowns.free, state, 0.0)
        present = weights.any(axis=(1, 2))
        if not present.any():
            return 1.0

        def mean(values: Array) -> Array:
            totals = (np.where(weights > 0, values, 0.0) * weights).sum(axis=(1, 2))
            return np.asarray(totals[present] / weights.sum(axis=(1, 2))[present])

        mobility = self.mobility(state) ** (2 if self.generations else 1)
        crossing = mean(mobility) / max(self.landscape.extent) ** 2
        local = mean(response)
        responds = local > 1e-9 * mean(self.turnover(state))
        paces = local[responds] if responds.any() else crossing[crossing > 0]
        return float(min(paces.min(), 1.0 if self.generations else np.inf)) if len(paces) else 1.0

    @property
    def pieces(self) -> NDArray[np.int32]:
        """Parts of the habitat that nobody moves between, numbered from 1, with 0 outside."""
        flies_across = self.generations and self.landscape.is_lethal
        return self.landscape.mask.astype(np.int32) if flies_across else self.landscape.regions

    def fed(self, state: Array) -> NDArray[np.bool_]:
        """Where each variable is supplied, or arrives from a fixed density on an edge."""
        fed = self.on_cells([v.supply for v in self.system.variables], state) > 0
        for (side, index), density in self.system.borders.sources.items():
            fed[index][STRIPS[side]] |= density > 0
        return fed

    def unknowns(self, state: Array, scales: Array, lost: Any = 0.0) -> Unknowns:
        """Leave out each variable wherever it is not above `lost` and none can arrive."""
        mask = self.landscape.mask
        alive = mask & ((state > np.reshape(lost, (-1, 1, 1))) | self.fed(state))
        moves = self.mobility(np.maximum(state, FLOOR * scales[:, None, None])) > 0
        # Offspring land where nobody moves on, whereas such ground is a barrier to walkers.
        enters = np.broadcast_to(mask, state.shape) if self.generations else moves
        for own, leaving, entering in zip(alive, moves, enters, strict=True):
            pieces = self.pieces
            if self.system.model.movement == "departure":
                entering = mask
            elif entering.any() and (entering != mask).any():
                pieces = self.landscape.replace(habitat=entering).regions
            own |= entering & np.isin(pieces, np.unique(pieces[own & leaving]))
        return Unknowns(alive, scales)


def scheme_of(model: Model, landscape: Landscape) -> Scheme:
    if not landscape.dimensions:
        raise InputError(
            "A pattern needs a landscape, and this scenario is well mixed. Give it a [space], or "
            "ask for its equilibria with `spatialri equilibria` (sr.equilibria)."
        )
    system = lay_out(model, landscape).with_supplies()
    if system.depends_on_time:
        raise InputError(
            "This model's rates depend on t, so no pattern is steady. Set the parameter that "
            "varies to one value, or follow the model over time with `spatialri run`."
        )
    if model.time == "generations":
        from spatialri.analysis.patterns.generations import GenerationScheme

        return GenerationScheme(system)
    from spatialri.analysis.patterns.continuous import ContinuousScheme

    return ContinuousScheme(system)


def when_rare(system: System, state: Array, index: int, values: Any = None) -> tuple[Array, ...]:
    """Per-capita births and deaths of a variable that `state` holds a trace of, and their error.

    A rate such as sqrt(n) is not yet zero there, which must not be read as growth.
    """
    variable, commoner = system.variables[index], state.copy()
    commoner[index] *= 1e20
    rates, above = (
        system.evaluate([variable.birth, variable.death], at, 0.0, values)
        for at in (state, commoner)
    )
    fading = np.where(np.abs(rates) < 0.9 * np.abs(above), np.abs(rates), 0.0)
    return rates[0], rates[1], 3 * fading.sum(axis=0)


def scales_of(state: Array) -> Array:
    """Each variable's peak, or 1 if it is absent."""
    peaks = state.max(axis=(1, 2))
    return np.where(peaks > 0, peaks, 1.0)


@lru_cache(maxsize=64)
def _local_slopes(variables: tuple[Variable, ...]) -> tuple[Expr, ...]:
    return tuple(entry for row in local_jacobian(variables) for entry in row)


@lru_cache(maxsize=64)
def generation_slopes(variables: tuple[Variable, ...]) -> tuple[Expr, ...]:
    """Three matrices, row by row: how offspring, deaths and sigma respond to each density."""
    totals = [
        (getattr(own, slot) if cause is own else ZERO)
        + own.symbol * Finite(getattr(own, slot).diff(cause.symbol))
        + (Finite(own.supply.diff(cause.symbol)) if slot == "birth" else ZERO)
        for slot in ("birth", "death")
        for own in variables
        for cause in variables
    ]
    widths = [Finite((own.mobility or ZERO).diff(n.symbol)) for own in variables for n in variables]
    return (*totals, *widths)
