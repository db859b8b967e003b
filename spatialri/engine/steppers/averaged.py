"""Step the well-mixed limit of an uneven habitat, whose rates are sums over its cells.

Nothing is generated for it. Differential equations go to SciPy's Radau IIA method, generations are
iterated, and whole individuals in continuous time take tau-leaps, as `tau_leaping` explains.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialri.engine import control as codes
from spatialri.engine import guards
from spatialri.engine.codegen.jit import Indices
from spatialri.engine.control import Batch, Control, one_by_one, trait_at_fault
from spatialri.engine.preflight import ROUNDING, check_births, links_fit
from spatialri.engine.stages import Links, joint_growth
from spatialri.engine.stochastic import streams
from spatialri.engine.stochastic.individuals import (
    FORCING_SHARE,
    along_link,
    birth_and_death,
    survivors_by_stage,
)
from spatialri.engine.trait_ranges import where_common, within_range
from spatialri.engine.traits import holders
from spatialri.errors import SimulationError
from spatialri.model.equations import Link, links_of
from spatialri.model.symbols import ZERO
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
        system, balances = mixture.system, mixture.system.balances
        self.links, self.link_table = links_of(balances), Links.of(balances)
        self.links_fit = links_fit(system, exact=system.generations or bool(individuals))
        self.links_fit += [where_common(within_range(*e), lambda _: ZERO) for e in system.evolving]
        self.carriers, self.holders = slice(system.census.first_carrier, None), holders(system)
        self.carrying = self.holders[self.carriers]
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
            steps = self._integrate(means, one.floors[0], one.twins[0], time, stop, factors)
        for reached, new in steps:
            if not (new <= codes.LARGEST_DENSITY).all():
                raise self._failure(reached, ~(new <= codes.LARGEST_DENSITY), "blew up")
            is_flushed = abs(new[self.holders]) < codes.SMALLEST_DENSITY
            before, means[:] = means.copy(), np.where(is_flushed, 0.0, new)
            scales = np.where(before > 0, before, means)[: self.carriers.start]
            guards.keep_twins(one.state[0], one.twins[0], scales)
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
        self,
        means: Array,
        floors: Array,
        twins: Indices,
        time: float,
        stop: float,
        noise: Array | None,
    ) -> Iterator[tuple[float, Array]]:
        """Species without a supply are followed as logarithms, so a rare one keeps its digits.

        Stages keep theirs by an absolute tolerance that follows them down. A trait is followed as
        its mean, and not as its carrier.
        """
        from scipy.integrate import Radau

        supplied = np.isin(np.arange(len(means)), self.mixture.system.supplied)
        linear = supplied | (np.arange(len(means)) >= self.species)
        moving = (means > 0) | linear
        logged, carriers = ~linear[moving], self.carriers
        signed = (np.arange(len(means)) >= carriers.start)[moving]
        scales = np.where(supplied, np.maximum(means, floors), means + means.max())
        scales[carriers] = floors[carriers] / guards.ABSOLUTE_SHARE
        # A cap on those who leave for another stage would let more arrive than left.
        leaving = np.array([bool(own.moves) for own in self.mixture.system.balances])
        fastest, base = np.where(leaving, np.inf, self.control.fastest_loss)[moving], means.copy()
        first, last = self.control.interior(time, stop)

        def densities(values: Array) -> Array:
            base[moving] = np.where(logged, np.exp(values.clip(-320, 320)), values.clip(0))
            base[carriers] = values[signed] * base[self.carrying]
            return base

        def per_head(values: Array, state: Array) -> Array:
            heads = state[self.carrying]
            return np.asarray(np.divide(values[carriers], heads, out=0 * heads, where=heads > 0))

        def rate(now: float, values: Array) -> Any:
            rates = self._rates(densities(values), min(max(now, first), last), noise)
            births, deaths, supply = rates[:, moving]
            growth = np.maximum(births - deaths, -fastest)
            change = np.where(logged, growth, np.where(values > 0, values * growth, 0.0) + supply)
            change[signed] = per_head(rates[2], base)
            return change

        def absolute_tolerance(state: Array) -> Array:
            if self.links:
                own = slice(self.species)
                guards.error_scales(state, floors, self.control.pooling, scales[own])
            least = guards.ABSOLUTE_SHARE * scales[moving] + _LEAST_ERROR
            return np.asarray(tolerance * np.where(logged, 1, least))

        if not moving.any():
            yield stop, means.copy()
            return
        tolerance = guards.well_mixed_tolerance(self.control.tolerance)
        values = np.where(logged, np.log(np.maximum(means[moving], guards.TINY)), means[moving])
        values[signed] = per_head(means, means)
        solver = Radau(
            rate,
            time,
            values,
            stop,
            max_step=self.control.longest_step,
            rtol=tolerance,
            atol=absolute_tolerance(means),
        )
        while solver.status == "running":
            if self.links:
                self._check_links(densities(solver.y), min(max(solver.t, first), last), noise)
                solver.atol = absolute_tolerance(densities(solver.y))
            with np.errstate(all="ignore"):
                solver.step()
            if solver.status == "failed":
                growth = np.zeros(len(means))
                growth[moving] = np.abs(rate(solver.t, solver.y))
                state = self._in_cells(densities(solver.y), solver.t, noise)
                if fault := trait_at_fault(self.mixture.system, state, solver.t):
                    raise SimulationError(f"The run stopped. {fault}")
                raise self._failure(solver.t, growth, "blew up or stalled")
            if self.mixture.system.evolving:
                self._check_links(densities(solver.y), min(max(solver.t, first), last), noise)
            if signed.any():  # Selection would part equal species by the solver's error.
                places, later = np.cumsum(moving) - 1, np.flatnonzero((twins >= 0) & moving)
                own, twin = places[later], places[twins[later]]
                alike = np.abs(solver.y[own] - solver.y[twin]) <= solver.atol[own]
                solver.y[own[alike]] = solver.y[twin[alike]]
            yield solver.t, densities(solver.y).copy()
            # `means` now has its twins equal, and the solver must go on from there.
            tied = ((twins >= 0) & supplied)[moving]
            solver.y[tied] = means[moving][tied]

    def _check_links(self, means: Array, time: float, noise: Array | None) -> None:
        """In every kind of cell, since an average could hide a flow or parameter out of range."""
        mixture = self.mixture.with_noise(noise).at(time)
        densities, system = means[:, None] * mixture.profiles(means[:, None])[:, 0], mixture.system
        if not mixture.in_cells.evaluate(self.links_fit, densities).all():
            raise guards.bad_rate(system, self._in_cells(means, time, noise), time, noise)

    def _in_cells(self, means: Array, time: float, noise: Array | None) -> Array:
        """The state on the landscape."""
        mixture = self.mixture.with_noise(noise).at(time)
        profiles, mask = mixture.profiles(means[:, None])[:, 0], mixture.system.landscape.mask
        state = np.zeros((len(means), *mask.shape))
        state[:, mask] = means[:, None] * profiles[:, mixture.kind_of_cell]
        return state

    def _checked_rates(self, means: Array, time: float, noise: Array | None) -> tuple[Array, Array]:
        """Each compartment's birth, dying and influx, as in a `Balance`; and each link's rate."""
        rates, links = self._rates(means, time, noise), np.zeros(0)
        # Those who enter an empty stage during a leap meet that stage's rates.
        entered = (rates[2] > 0) & bool(self.links)

        def per_head(values: Array, owners: Any) -> Array:
            soon = np.where(entered[owners] & np.isfinite(values), values.clip(0), 0.0)
            return np.where(means[owners] != 0, values, soon)

        if self.links or self.mixture.system.evolving:
            self._check_links(means, time, noise)
        if self.links:
            rates[1], rates[2], links = self._apart_from_links(means, time, noise)
            links = per_head(links, self.link_table.ends[:, 0]).clip(0)
        rates[:2] = per_head(rates[:2], ...)
        vital = rates[:2, : self.species]
        sound = (vital >= -ROUNDING) & np.isfinite(vital)
        if self.mixture.system.generations:
            sound[1] &= vital[1] <= 1 + ROUNDING
        if not sound.all():
            raise self._failure(time, ~sound.all(axis=0), "met births or deaths out of range")
        rates[:2, : self.species] = vital.clip(0)
        return rates, links

    def _apart_from_links(self, means: Array, time: float, noise: Array | None) -> list[Array]:
        """Dying, influx and the links. A rate per head is averaged over where those heads live."""
        mixture, count = self.mixture.with_noise(noise).at(time), len(means)
        balances, profiles = mixture.system.balances, mixture.profiles(means[:, None])[:, 0]
        formulas = [own.dying for own in balances] + [own.influx for own in balances]
        formulas += [link.rate for link in self.links]
        cells = mixture.in_cells.evaluate(formulas, means[:, None] * profiles)
        cells[:count] *= profiles
        cells[2 * count :] *= profiles[self.link_table.ends[:, 0]]
        with np.errstate(invalid="ignore"):
            return np.split(cells @ mixture.shares, [count, 2 * count])

    def _along_links(self, amounts: Array, rates: Array, *, births: bool) -> Array:
        """What each compartment loses per head, and gains in total, by births or else by moves."""
        sources, targets, are_births = self.link_table.ends.T
        rates, count = rates * (are_births == births), len(amounts)
        gains = np.bincount(targets, rates * amounts[sources], count)
        return np.array([np.bincount(sources, rates * (not births), count), gains], dtype=float)

    def _generations(
        self, index: int, means: Array, time: float, stop: float, noise: Array | None
    ) -> Iterator[tuple[float, Array]]:
        moves = [link for link in self.links if not link.is_birth]
        for generation in range(round(time), round(stop)):
            (births, deaths, supply), links = self._checked_rates(means, generation, noise)
            supply = supply + self._along_links(means, links, births=True)[1]
            leaving, entering = self._along_links(means, links, births=False)
            survival = (1 - deaths - leaving).clip(0, 1)
            if not self.individuals:
                yield generation + 1.0, means * (births + survival) + supply + entering
                continue
            generator, counts = self.generators[index], self._counts(means, generation)
            recruits = generator.poisson(counts * births + supply * self.individuals)
            if moves:
                chances = links[None, self.link_table.ends[:, 2] == 0]
                left = survivors_by_stage(
                    generator, counts[None].astype(float), deaths[None], moves, chances
                )[0]
            else:
                left = 1.0 * generator.binomial(counts, survival)
            yield generation + 1.0, (recruits + left) / self.individuals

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
            rates, links = self._checked_rates(means, now, noise)
            leaving, entering = self._along_links(means, links, births=False)
            births, deaths = rates[0], rates[1] + leaving
            supply = rates[2] + entering + self._along_links(means, links, births=True)[1]
            # A supply soon brings an empty compartment its first individual.
            soon = np.where((means == 0) & (supply > 0), one, means)
            mixture = self.mixture.with_noise(noise).at(now)
            slopes = np.nan_to_num(mixture.jacobian(soon)) * (soon > 0)
            pace = max(np.abs(np.linalg.eigvals(slopes)).max(), np.abs([births, deaths]).max() / 2)
            if self.links:
                pace = max(pace, joint_growth(self.link_table, links, np.full(len(links), np.inf)))
            step = min(stop - time, self.control.longest_step, accuracy / (pace + guards.TINY))
            while self.follows_time and step > self.control.slack:
                later, later_links = self._checked_rates(means, min(time + step, last), noise)
                change = np.abs(later - rates)
                change[2] /= means + one
                if (
                    np.abs(later_links - links).max(initial=change.max()) * step
                    <= FORCING_SHARE * accuracy
                ):
                    break
                step /= 2
            middle = (means + step / 2 * (means * (births - deaths) + supply)).clip(0)
            if self.links:  # A fraction of a male would mate with every female.
                own = middle[: self.species]
                own[(means[: self.species] == 0) & (own < one)] = 0.0
            rates, links = self._checked_rates(middle, time + step / 2, noise)
            new = self._leap(self.generators[index], means, time, step * rates, step * links)
            time = stop if step == stop - time else time + step
            yield time, new

    def _leap(
        self, generator: np.random.Generator, means: Array, time: float, rates: Array, links: Array
    ) -> Array:
        """With each rate times the leap. Links take half of it first, and half in reverse last."""
        (births, deaths, supply), one = rates, 1 / (self.individuals or 1)
        half, counts = np.exp((births - deaths) / 2), self._counts(means, time).astype(float)
        turns = list(zip(self.links, links / 2, strict=True))

        def follow(turns: Iterable[tuple[Link, float]]) -> None:
            for link, expected in turns:
                number = along_link(generator, counts[link.source], expected, link.is_birth)
                counts[link.target] += number
                counts[link.source] -= 0.0 if link.is_birth else number

        follow(turns)
        for own, count in enumerate(counts):
            counts[own] = birth_and_death(
                generator, count, births[own], deaths[own], supply[own] / one
            )
        follow(reversed(turns))
        new = (means * half + supply) * half
        new[: self.species] = counts / (self.individuals or 1)
        return np.asarray(new)
