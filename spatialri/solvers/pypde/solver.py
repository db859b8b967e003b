"""Our own engine as the py-pde solver "spatialri"."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pde.solvers.base import SolverBase

from spatialri.errors import InputError
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_number, as_whole
from spatialri.solvers.control import Batch, Control
from spatialri.solvers.forcing import Forcing
from spatialri.solvers.pypde.equation import ModelPDE
from spatialri.solvers.pypde.grids import on_grid, on_plane
from spatialri.solvers.run import continuous_stepper
from spatialri.space.system import System


class SpatialriSolver(SolverBase):  # type: ignore[misc]
    """Solves a model's equation on the engine of `spatialri.simulate`.

    Steps follow `tolerance` and end exactly on the trackers' times. `dt` and `backend` are ignored.
    """

    name = "spatialri"

    def __init__(
        self,
        pde: Any,
        *,
        backend: Any = "auto",
        tolerance: float = 1e-5,
        threads: int | None = None,
    ) -> None:
        if not isinstance(pde, ModelPDE):
            raise InputError(
                f"The solver 'spatialri' needs an equation from Model.to_pde(), not a "
                f"{type(pde).__name__}. Model.from_formulas takes equations that are typed in."
            )
        super().__init__(pde, backend=backend)
        self.tolerance = as_number("tolerance", tolerance, high=0.1, positive=True)
        self.threads = None if threads is None else as_whole("threads", threads, low=1)

    def make_stepper(self, state: Any, dt: float | None = None) -> Callable[..., float]:
        engine = _Engine(self.pde.system(state), self.tolerance, self.threads)
        self.info.update(dt=None, dt_adaptive=True, stochastic=False, tolerance=self.tolerance)
        mask = engine.system.landscape.mask

        def stepper(state: Any, t_start: float, t_end: float) -> float:
            planes = on_plane(state.data, state.grid)
            engine.load(np.where(mask, planes, 0.0), t_start)
            try:
                engine.advance(float(t_start), float(t_end))
            finally:
                planes = np.where(mask, engine.batch.state[0], planes)
                state.data = on_grid(planes, state.grid).reshape(state.data.shape)
            # The controller treats times within half of `dt` as one, so it is not our step.
            self.info["dt"] = 1e-6 * engine.span
            return t_end

        return stepper


class _Engine:
    """A stepper for a run whose length it is not told, so it plans for the time covered so far."""

    def __init__(self, system: System, tolerance: float, threads: int | None) -> None:
        self.system, self.tolerance, self.threads = system, tolerance, threads
        self.batch = Batch.starting_from(np.zeros((0, 1, 1, 1)), 0.0)
        self.origin: float | None = None
        self.span = 0.0
        self.stepper = self._stepper(1.0)  # Compile now, when py-pde expects it.

    def _stepper(self, span: float) -> Any:
        control = Control.for_run(
            replace(self.system, start=self.origin or 0.0), span, self.tolerance, 0.0
        )
        return continuous_stepper(self.system, control, self.threads)

    def load(self, state: Array, time: float) -> None:
        """Start afresh if the state is not the one left last time: a tracker has changed it."""
        if np.array_equal(state[np.newaxis], self.batch.state):
            return
        wrong = ~(np.isfinite(state) & (state >= 0))
        if wrong.any():
            variable, row, column = map(int, np.argwhere(wrong)[0])
            raise InputError(
                f"The density of {self.system.names[variable]!r} must be finite and not "
                f"negative, but is {state[variable, row, column]:g} at t = {time:g}, "
                f"{self.system.landscape.describe_cell(row, column)}."
            )
        self.batch = Batch.starting_from(state[np.newaxis], 0.0, time)

    def advance(self, start: float, stop: float) -> None:
        if stop <= start:
            return
        self.origin = start if self.origin is None else min(self.origin, start)
        if stop - self.origin > 2 * self.span:
            self.span = stop - self.origin
            self.stepper = self._stepper(self.span)
        forcing = Forcing(replace(self.system, start=start), stop, quiet=True)
        while start < stop:
            end = forcing.next_stop(start, stop)
            self.system.check_parameters([start, end])
            for _ in self.stepper.advance(self.batch, start, end, None):
                pass
            start = end
