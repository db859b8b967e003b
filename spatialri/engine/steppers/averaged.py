"""Step the well-mixed limit of an uneven habitat, whose rates are sums over its cells.

Nothing is generated for it. Differential equations go to SciPy's Radau IIA method, generations are
iterated, and whole individuals in continuous time take tau-leaps.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialri.engine import control as codes
from spatialri.engine import guards
from spatialri.engine.control import Batch, Control, one_by_one
from spatialri.engine.preflight import ROUNDING, check_births
from spatialri.engine.stochastic import streams
from spatialri.engine.stochastic.individuals import FORCING_SHARE, birth_and_death
from spatialri.errors import SimulationError
from spatialri.numerics import Array
from spatialri.space.mixture import Mixture

_WORK_PER_STEP, _WORK_PER_KIND_OF_CELL = 1_000_000, 500
_LEAST_ERROR, _MOST_INDIVIDUALS = 1e-100, 1e16


class Averaged:
    """`individuals` is their number per unit of density, if they are whole."""

    def __init__(
        self, mixture: Mixture, control: Control, individuals: float | None, seed: int
    ) -> None:
        self.mixture, self.control = mixture, control
        self.individuals, self.seed = individuals, seed
        self.species = mixture.system.census.organisms
        self.follows_time = mixture.system.depends_on_time
        self.work_per_step = _WORK_PER_STEP + _WORK_PER_KIND_OF_CELL * len(mixture.shares)
        self.generators: dict[int, np.random.Generator] = {}

    def advance(
        self, batch: Batch, start: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        return one_by_one(self._advance, batch, start, stop, noise)

    def memory(self) -> dict[str, Any]:
        return {"generators": [each.bit_generator.state for each in self.generators.values()]}

    def recall(self, memory: Mapping[str, Any]) -> None:
        self.generators = dict(enumerate(map(streams.resumed, memory["generators"])))

    def _advance(
        self, index: int, one: Batch, time: float, stop: float, noise: Array | None
    ) -> Iterator[float]:
        if self.individuals and index not in self.generators:
            self.generators[index] = streams.stream(self.seed, streams.EVENTS, index)
        means, factors = one.state[0, :, 0, 0], None if noise is None else noise[0]
        if self.mixture.system.generations:
            steps = self._generations(index, means, time, stop, factors)
        elif self.individuals:
            steps = self._leaps(index, means, time, stop, factors)
        else:
            steps = self._integrate(means, one.floors[0], time, stop, factors)
        for reached, new in steps:
            if not (new <= codes.LARGEST_DENSITY).all():
                raise self._failure(reached, ~(new <= codes.LARGEST_DENSITY), "blew up")
            before, means[:] = means.copy(), np.where(new < codes.SMALLEST_DENSITY, 0.0, new)
            guards.keep_twins(one.state[0], one.twins[0], before)
            if self.mixture.system.generations:
                before = means.copy()
            guards.note_losses(
                before, means.copy(), time, reached - time, self.control, *one.losses
            )
            one.work += self.work_per_step
            time = reached
            yield time

    def _failure(self, time: float, culprits: ArrayLike, what: str) -> SimulationError:
        name = self.mixture.system.compartments[int(np.argmax(culprits))].name
        return SimulationError(
            f"The run {what} at t = {time:.6g}, in the well-mixed population, for {name!r}."
        )

    def _rates(self, means: Array, time: float, noise: Array | None) -> Array:
        rates = self.mixture.with_noise(noise).at(time).values(means, "birth", "death", "supply")
        if (rates[2] == np.inf).any():
            system = self.mixture.system
            check_births(system, means[:, None, None] * system.landscape.mask, time)
        return rates

    def _integrate(
        self, means: Array, floors: Array, time: float, stop: float, noise: Array | None
    ) -> Iterator[tuple[float, Array]]:
        """Species without a supply are followed as logarithms, so a rare one keeps its digits."""
        from scipy.integrate import Radau

        supplied = np.isin(np.arange(len(means)), self.mixture.system.supplied)
        linear = supplied | (np.arange(len(means)) >= self.species)
        moving = (means > 0) | linear
        logged = ~linear[moving]
        scales = np.where(supplied, np.maximum(means, floors), means + means.max())[moving]
        fastest, base = self.control.fastest_loss, means.copy()
        first, last = self.control.interior(time, stop)

        def densities(values: Array) -> Array:
            base[moving] = np.where(logged, np.exp(values.clip(-320, 320)), values.clip(0))
            return base

        def rate(now: float, values: Array) -> Any:
            rates = self._rates(densities(values), min(max(now, first), last), noise)
            births, deaths, supply = rates[:, moving]
            growth = np.maximum(births - deaths, -fastest)
            return np.where(logged, growth, np.where(values > 0, values * growth, 0.0) + supply)

        if not moving.any():
            yield stop, means.copy()
            return
        tolerance = guards.well_mixed_tolerance(self.control.tolerance)
        solver = Radau(
            rate,
            time,
            np.where(logged, np.log(np.maximum(means[moving], guards.TINY)), means[moving]),
            stop,
            max_step=self.control.longest_step,
            rtol=tolerance,
            atol=tolerance * np.where(logged, 1, guards.ABSOLUTE_SHARE * scales + _LEAST_ERROR),
        )
        while solver.status == "running":
            with np.errstate(all="ignore"):
                solver.step()
            if solver.status == "failed":
                growth = np.zeros(len(means))
                growth[moving] = np.abs(rate(solver.t, solver.y))
                raise self._failure(solver.t, growth, "blew up or stalled")
            yield solver.t, densities(solver.y).copy()

    def _checked_rates(self, means: Array, time: float, noise: Array | None) -> Array:
        rates = self._rates(means, time, noise)
        rates[:2] = np.where(means > 0, rates[:2], 0.0)
        vital = rates[:2, : self.species]
        sound = (vital >= -ROUNDING) & np.isfinite(vital)
        if self.mixture.system.generations:
            sound[1] &= vital[1] <= 1 + ROUNDING
        if not sound.all():
            raise self._failure(time, ~sound.all(axis=0), "met births or deaths out of range")
        rates[:2, : self.species] = vital.clip(0)
        return rates

    def _generations(
        self, index: int, means: Array, time: float, stop: float, noise: Array | None
    ) -> Iterator[tuple[float, Array]]:
        for generation in range(round(time), round(stop)):
            births, deaths, supply = self._checked_rates(means, generation, noise)
            survival = (1 - deaths).clip(0, 1)
            if not self.individuals:
                yield generation + 1.0, means * (births + survival) + supply
                continue
            generator, counts = self.generators[index], self._counts(means, generation)
            recruits = generator.poisson(counts * births + supply * self.individuals)
            drawn = recruits + generator.binomial(counts, survival)
            yield generation + 1.0, drawn / self.individuals

    def _counts(self, means: Array, time: float) -> np.typing.NDArray[np.int64]:
        counts = np.rint(means[: self.species] * (self.individuals or 1))
        if counts.max() > _MOST_INDIVIDUALS:
            raise self._failure(time, counts, "blew up")
        return counts.astype(np.int64)

    def _leaps(
        self, index: int, means: Array, time: float, stop: float, noise: Array | None
    ) -> Iterator[tuple[float, Array]]:
        """Linear births and deaths, with the rates predicted for the middle of each leap."""
        accuracy = min(0.1, 10 * self.control.tolerance**0.5)
        first, last = self.control.interior(time, stop)
        one = 1 / (self.individuals or 1)
        while time < stop:
            now = max(time, first)
            births, deaths, supply = rates = self._checked_rates(means, now, noise)
            # A supply soon brings an empty compartment its first individual.
            soon = np.where((means == 0) & (supply > 0), one, means)
            mixture = self.mixture.with_noise(noise).at(now)
            slopes = np.nan_to_num(mixture.jacobian(soon)) * (soon > 0)
            pace = max(np.abs(np.linalg.eigvals(slopes)).max(), np.abs([births, deaths]).max() / 2)
            step = min(stop - time, self.control.longest_step, accuracy / (pace + guards.TINY))
            while self.follows_time and step > self.control.slack:
                change = np.abs(self._checked_rates(means, min(time + step, last), noise) - rates)
                change[2] /= means + one
                if change.max() * step <= FORCING_SHARE * accuracy:
                    break
                step /= 2
            middle = (means + step / 2 * (means * (births - deaths) + supply)).clip(0)
            births, deaths, supply = step * self._checked_rates(middle, time + step / 2, noise)
            half = np.exp((births - deaths) / 2)
            new = (means * half + supply) * half
            for species, count in enumerate(self._counts(means, time)):
                chances = (float(count), births[species], deaths[species], supply[species] / one)
                new[species] = birth_and_death(self.generators[index], *chances) / self.individuals
            time = stop if step == stop - time else time + step
            yield time, new
