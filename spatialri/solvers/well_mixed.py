"""The run that a spatial one tends to as movement becomes infinitely fast."""

from __future__ import annotations

from dataclasses import replace

from spatialri.model.numeric import Array
from spatialri.solvers.control import Control
from spatialri.solvers.environment import Environment
from spatialri.solvers.noise import Noise
from spatialri.solvers.preflight import check_start
from spatialri.solvers.run import Run, Stepper
from spatialri.solvers.settings import Settings
from spatialri.space.mixture import Mixture, without_space
from spatialri.space.system import System


def well_mixed_run(system: System, state: Array, settings: Settings, noise: Noise) -> Run:
    """From the means of a spatial state, with the same weather and as many individuals."""
    landscape = system.landscape
    check_start(system, state, 0.0, settings.until, noise.demographic)
    highest = float(state[0, : len(system.species)].max())
    threshold = settings.threshold(highest, noise.demographic)
    settings = replace(settings, extinction_threshold=threshold)
    if noise.individuals is not None:
        area = landscape.cell_area * int(landscape.mask.sum())
        noise = replace(noise, individuals=noise.individuals * area)
    means = state[:, :, landscape.mask].mean(axis=2)[..., None, None]
    by_cell = noise.environmental and noise.length is not None
    local = Mixture(system, by_cell=by_cell).local
    if local is not None:
        return Run(local, means, settings, noise)
    mixture = Mixture(system.with_noise() if noise.environmental else system, by_cell=by_cell)
    return _AveragedRun(mixture, without_space(system, system.typical()), means, settings, noise)


class _AveragedRun(Run):
    """The median habitat stands in for names and time scales, but never for the rates."""

    def __init__(
        self, mixture: Mixture, median: System, means: Array, settings: Settings, noise: Noise
    ) -> None:
        self.mixture = mixture
        super().__init__(median, means, settings, noise)
        if noise.environmental:
            self.environment = Environment(noise, mixture.system, settings.seed or 0, len(means))

    def _stepper(self, control: Control) -> Stepper:
        from spatialri.solvers.averaged import Averaged

        return Averaged(self.mixture, control, self.noise.individuals, self.settings.seed or 0)
