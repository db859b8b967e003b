"""The run that a spatial one tends to as movement becomes infinitely fast."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialri.engine.stochastic.environment import Environment
from spatialri.model.numeric import Array
from spatialri.solvers.control import Control
from spatialri.solvers.forcing import Forcing
from spatialri.solvers.noise import Noise
from spatialri.solvers.preflight import check_start
from spatialri.solvers.run import Run, Stepper
from spatialri.solvers.schedule import Schedule
from spatialri.solvers.settings import Settings
from spatialri.space.mixture import Mixture, without_space
from spatialri.space.system import System


def well_mixed_run(system: System, state: Array, settings: Settings, noise: Noise) -> Run:
    """From the means of a spatial state, with the same weather and as many individuals."""
    landscape = system.landscape
    forcing = Forcing(system, settings.until)
    check_start(system, state, settings.until, forcing.first_stops, noise.demographic)
    if noise.individuals is not None:
        noise = replace(noise, individuals=noise.individuals * landscape.habitat_area)
    means = landscape.mean(state)[..., None, None]
    local = Mixture(system, by_cell=_differs_by_cell(noise)).local
    if local is not None:
        return Run(local, means, settings, noise, forcing)
    return _AveragedRun(system, means, settings, noise, forcing)


def _differs_by_cell(noise: Noise) -> bool:
    return noise.environmental and noise.length is not None


class _AveragedRun(Run):
    """The median habitat stands in for names and time scales, but never for the rates."""

    def __init__(
        self, system: System, means: Array, settings: Settings, noise: Noise, forcing: Forcing
    ) -> None:
        noisy = system.with_noise() if noise.environmental else system
        self.mixture = mixture = Mixture(noisy.with_supplies(), by_cell=_differs_by_cell(noise))
        super().__init__(without_space(system, system.typical()), means, settings, noise, forcing)
        if noise.environmental:
            self.environment = Environment(noise, mixture.system, settings.seed or 0, len(means))

    @property
    def has_inflow(self) -> bool:
        return bool(self.mixture.system.supplied)

    def _schedule(self, sources: Array) -> Schedule:
        schedule = super()._schedule(sources)
        schedule.amounts = self._amounts
        return schedule

    def _amounts(self, number: int, variable: int, state: Array, time: float) -> Array:
        """A removal takes more of a species that gathers in its place."""
        mixture, pulse = self.mixture, self.mixture.system.events[number]
        if pulse.kind != "remove" or variable not in mixture.uneven:
            return self.system.events[number].amounts
        landscape = mixture.system.landscape
        profile = mixture.at(time).profiles(state[:, 0])[variable, 0, mixture.kind_of_cell]
        heads = profile * landscape.habitat_weights
        return np.full((1, 1), np.average(pulse.amounts[landscape.mask], weights=heads))

    def _stepper(self, control: Control) -> Stepper:
        from spatialri.engine.steppers.averaged import Averaged

        return Averaged(self.mixture, control, self.noise.individuals, self.settings.seed or 0)
