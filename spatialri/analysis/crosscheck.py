"""Raise mobility step by step, and measure how the spatial run nears the well-mixed one.

The observed order of convergence is the slope of log(gap) against log(1 / mobility).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy
import xarray as xr

from spatialri.analysis.results import OldSpelling, Result
from spatialri.engine.simulation import Simulation, lay_out_scenario, starting_state
from spatialri.engine.traits import disperse_carrier
from spatialri.errors import InputError
from spatialri.model.census import HYBRID
from spatialri.model.features import BASIC, DEMOGRAPHIC_NOISE, HYBRIDS, LIFE_CYCLES, TRAITS, Support
from spatialri.model.model import Model
from spatialri.model.parameters import as_list, as_number
from spatialri.model.rates import TRACE
from spatialri.numerics import Array
from spatialri.runs.simulate import simulate
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise
from spatialri.space.landscape import Landscape
from spatialri.space.system import System
from spatialri.space.trait_means import trait_means
from spatialri.wording import listed

SUPPORT = Support(
    "crosscheck",
    (*BASIC, *LIFE_CYCLES, HYBRIDS, TRAITS),
    leaves_out={DEMOGRAPHIC_NOISE: "Demographic noise is left out."},
)

CLOSE = 1e-3
"""The relative gap below which the two runs agree."""
_LEAST_ORDER, _ORDER_TOLERANCE = 0.5, 0.05
_SOLVER_TOLERANCES = {1: 1e-8, 2: 1e-6}
"""By the number of dimensions."""
_AMPLE_DISPERSAL, _AMPLE_DIFFUSION = 1e5, 1e7
"""The variance of dispersal, or mobility times the run's duration, over the landscape's area."""
_FACTORS = 10.0 ** np.arange(13, dtype=np.float64)
_AMPLE_IF_OPEN = 100.0
"""Faster movement only empties or fills an open landscape sooner."""
_SPEED = sympy.Symbol("mixing_speed")


@dataclass(frozen=True, eq=False, repr=False)
class Crosscheck(Result):
    """`runs` has the `error`, `order` and `mean_density` at each `factor`, and the `limit`.

    With hybrids it also has `hybrid_share`, and for a trait z `z_mean`, each with its limit, as in
    `z_mean_limit`.
    """

    runs: xr.Dataset

    json_keys = "converges order orders=runs.order factor=runs.factor error=runs.error notes"
    notes = OldSpelling(list)

    @property
    def converges(self) -> bool:
        """Whether the last gap is small, and either still falling or down to the solver's error."""
        error = float(self.runs["error"][-1])
        return error < CLOSE and bool(error <= self.runs.floor or (self.order or 0) > _LEAST_ORDER)

    @property
    def order(self) -> float | None:
        """From the last two steps; None if the error there is no larger than the solver's."""
        last = float(self.runs["order"][-1])
        return last if np.isfinite(last) else None

    @property
    def verdict(self) -> str:
        """The answer in a sentence."""
        error, what = float(self.runs["error"][-1]), self.runs["factor"].attrs["of"]
        if not self.converges:
            return f"The spatial run has not reached the well-mixed one: the gap is {error:.2g}."
        if self.order is None:
            return "The spatial run meets the well-mixed one, to the solver's accuracy."
        order = f"order {self.order:.2f} in 1/{what}"
        return f"The spatial run converges to the well-mixed one, at {order}."

    def describe(self) -> str:
        what = self.runs["factor"].attrs["of"]
        rows = [f"{what + ' times':>16} {'largest gap':>12} {'order':>6}"]
        columns = (self.runs[name].to_numpy() for name in ("factor", "error", "order"))
        for factor, error, order in zip(*columns, strict=True):
            rows.append(f"{factor:16.6g} {error:12.3g} {order:6.2f}".removesuffix("nan").rstrip())
        return "\n".join([self.verdict, "", *rows])


def crosscheck(
    model: Model | Scenario | str,
    space: Landscape | None = None,
    initial: Any = None,
    *,
    noise: Noise | None = None,
    factors: Sequence[float] | None = None,
    **run: Any,
) -> Crosscheck:
    """Check that the spatial run converges to the well-mixed one as movement gets faster.

    Args:
        model, space, initial, noise: As for `simulate`. There must be a landscape.
        factors: Two or more rising factors on every mobility, or on the variance of dispersal.
            By default they rise tenfold from 1, until the order of convergence is clear. A stage
            or resource that does not move stays so.
        **run: The keys of the [run] table, as for `simulate`, such as `until` and `frames`.

    Returns:
        The gap at each factor, its `order` in 1 / factor, and whether it `converges`. The gap is
        the largest difference in a species' mean density over the frames, relative to its
        highest in the well-mixed run. The hybrids' density and each mean trait count too.
    """
    given = as_scenario(model, space, initial, noise, run).seeded()
    if not given.space.dimensions:
        raise InputError("The cross-check needs space: give a landscape, or a [space] table.")
    chosen: Array = _FACTORS if factors is None else _rising(factors)
    tolerance = min(given.run.tolerance, _SOLVER_TOLERANCES[given.space.dimensions])
    settings = replace(given.run, tolerance=tolerance, replicates=1, well_mixed=False)
    scenario = _without_individuals(replace(given, run=settings))
    system = lay_out_scenario(scenario)
    left_out = SUPPORT.require(system, given)
    limit = simulate(scenario, well_mixed=True)
    if "nudged_outcome" in limit.attrs:
        raise InputError(
            "The well-mixed run ends on an unstable equilibrium, so the slightest difference "
            "decides where a spatial run goes. Start unevenly, as with initial.position=0.6."
        )
    start, floor = starting_state(scenario, system), 10 * tolerance
    closed = scenario.space.is_closed
    ample = _ample_factor(system, start[0], settings.duration) if closed else _AMPLE_IF_OPEN
    means, errors = list[Array](), np.empty(0)
    for factor in chosen:
        means.append(_mean_states(scenario, _faster(system, factor), start))
        errors = np.append(errors, _gap(system, start[0], means[-1], limit))
        orders = _orders(chosen[: len(errors)], errors, floor)
        steady = len(errors) > 2 and abs(orders[-1] - orders[-2]) < _ORDER_TOLERANCE
        is_clear = steady and errors[-1] < CLOSE
        if factors is None and (is_clear or errors[-1] < 30 * floor or factor > ample):
            break
    of = "sigma^2" if system.generations else "mobility"
    runs = xr.Dataset(
        {
            "error": ("factor", errors),
            "order": ("factor", orders),
            **_with_limits(system, np.array(means), limit),
        },
        {"factor": ("factor", chosen[: len(errors)], {"of": of})},
        {"floor": floor, "title": limit.title, "time_kind": limit.time_kind},
    )
    check = Crosscheck(runs)
    still = () if check.converges else _of_still_stages(system, start[0], runs)
    return Crosscheck(runs, remarks=(*left_out, *_remarks(check, limit), *still))


def _gap(system: System, start: Array, means: Array, limit: xr.Dataset) -> float:
    """Between mean states (time, compartment) and the well-mixed run."""
    census, target = system.census, limit["mean_density"].to_numpy()
    gaps = [(census.densities(means, -1) - target) / _highest(target)]
    if census.hybrids:
        hybrids = limit["genotype_density"].sel(genotype=HYBRID).to_numpy()
        # Where the limit has none, the few that a spatial run may have are set against everybody.
        scale = hybrids.max() or _highest(target).max()
        gaps.append((census.genotype_densities(means, -1)[:, 1] - hybrids) / scale)
    for trait in census.traits:
        expected = limit[trait].to_numpy()
        difference = (trait_means(system, means, trait, -1) - expected) / _spread(
            system, start, trait, expected
        )
        # The solver's tolerance is relative to the highest density, so a rare species counts less.
        gaps.append(np.nan_to_num(difference) * target / _highest(target))
    return max(float(np.abs(gap).max()) for gap in gaps)


def _highest(densities: Array) -> Array:
    return np.asarray(np.maximum(densities.max(axis=0), np.finfo(float).tiny))


def _spread(system: System, start: Array, trait: str, expected: Array) -> float:
    """A trait's range at the start and in the limit, or its genetic standard deviation if more."""
    seen = np.append(trait_means(system, start, trait), expected)
    seen = seen[np.isfinite(seen)]
    own = (system.carriers[index].variance for index in system.census.carriers(trait))
    variance = system.evaluate(own, start)[:, system.landscape.mask].max()
    return float(max(np.ptp(seen) if seen.size else 0.0, variance**0.5) or 1.0)


def _with_limits(system: System, means: Array, limit: xr.Dataset) -> dict[str, Any]:
    """The variables of `runs` that come from mean states (factor, time, compartment)."""
    census, dims = system.census, ("factor", "time", "species")
    found = {"mean_density": (dims, census.densities(means, -1)), "limit": limit["mean_density"]}
    if census.hybrids:
        genotypes = census.genotype_densities(means, -1)
        with np.errstate(invalid="ignore"):
            found["hybrid_share"] = (dims[:2], genotypes[..., 1] / genotypes.sum(axis=-1))
        found["hybrid_share_limit"] = limit["hybrid_share"]
    for trait in census.traits:
        found[f"{trait}_mean"] = (dims, trait_means(system, means, trait, -1))
        found[f"{trait}_mean_limit"] = limit[f"{trait}_mean"]
    return found


def _of_still_stages(system: System, start: Array, runs: xr.Dataset) -> Iterator[str]:
    """Which other limit the runs approach, since no factor moves what stays put."""
    census = system.census
    if not census.stages:
        return
    trial = np.maximum(start, start.max(axis=(1, 2), keepdims=True) + TRACE)
    moves = system.rates.values(trial, "mobility")[0][:, system.landscape.mask].any(axis=1)
    still = np.compress(~census.by_genotype(moves).all(axis=0), census.stages).tolist()
    if not (still or system.generations):
        return
    who, advice = "all but offspring", ""
    if not system.generations:
        who = f"those in the stage{'s' * (len(still) > 1)} {listed(map(repr, still))}"
        advice = " To check that run, start them evenly or empty, or give them a mobility."
    yield (
        f"Faster movement leads to another limit, in which {who} stay where they are. That can "
        f"differ from the well-mixed one if they are unevenly spread.{advice}"
    )
    means = runs["mean_density"].to_numpy()
    if len(means) > 1:
        step = (np.abs(means[-1] - means[-2]) / _highest(runs["limit"].to_numpy())).max()
        yield f"The last two spatial runs differ from each other by {step:.2g}."


def _remarks(check: Crosscheck, limit: xr.Dataset) -> Iterator[str]:
    yield from limit.attrs["notes"].splitlines()
    if not (check.converges or limit.attrs["settled"] or limit.attrs["notes"]):
        yield "Cycles and chaos magnify small gaps over time: try a shorter run."
    means = limit["mean_density"].to_numpy()
    changes = np.abs(means - means[-1]) > CLOSE * means.max(axis=0)
    if changes[0].any() and not changes[1:].any():
        yield (
            "The well-mixed run is at rest by the first frame, so only its end is checked. To "
            "check the way there, shorten the run or save more frames."
        )


def _without_individuals(scenario: Scenario) -> Scenario:
    """A number of individuals that an event adds must stay the same density."""
    scale = scenario.noise.individuals or 1.0
    events = tuple(
        replace(event, individuals=event.individuals / scale) if event.individuals else event
        for event in scenario.events
    )
    return replace(scenario, noise=replace(scenario.noise, individuals=None), events=events)


def _rising(factors: Sequence[float]) -> Array:
    values = np.array([as_number("factors", value, positive=True) for value in as_list(factors)])
    if len(values) < 2 or (np.diff(values) <= 0).any():
        raise InputError(f"factors = {values.tolist()} must be two or more, in rising order.")
    return values


def _orders(factors: Array, errors: Array, floor: float) -> Array:
    logs = np.log(np.where(errors > floor, errors, np.nan))
    return np.concatenate([[np.nan], -np.diff(logs) / np.diff(np.log(factors))])


def _faster(system: System, factor: float) -> System:
    system = system.with_transport(lambda coefficient: _SPEED * coefficient)
    speed = factor**0.5 if system.generations else factor
    return replace(system, constants={**system.constants, _SPEED: speed})


def _ample_factor(system: System, start: Array, duration: float) -> float:
    """Beyond it, all that moves crosses the landscape so fast that more speed cannot matter."""
    mobility = system.rates.values(start, "mobility")
    slowest, area = mobility[mobility > 0].min(initial=np.inf), max(system.landscape.extent) ** 2
    if system.generations:
        return float(_AMPLE_DISPERSAL * area / slowest**2)
    return float(_AMPLE_DIFFUSION * area / (slowest * duration))


def _mean_states(scenario: Scenario, system: System, start: Array) -> Array:
    """(time, compartment)"""
    state, landscape = start.copy(), system.landscape
    if system.generations:
        from spatialri.engine.dispersal.offspring import Dispersal

        # Growth comes before dispersal, so no kernel could mix the first parents. All their stages
        # are spread here, as far as their offspring would be.
        census, sigmas = system.census, system.rates.values(start.swapaxes(0, 1), "mobility")[0]
        for genotype, sigma in enumerate(census.by_genotype(sigmas).max(axis=1)):
            members = census.of_genotype(genotype)
            dispersal = Dispersal(
                landscape, system.kernels[members[0]], system.borders.kinds[members[0]]
            )
            for index in members:
                state[:, index] = dispersal(start[:, index], sigma)
            moved = start[:, members[0]], state[:, members[0]], partial(dispersal, sigma=sigma)
            for index in (census.carriers(trait)[genotype] for trait in census.traits):
                state[:, index] = start[:, index]
                disperse_carrier(state[:, index], *moved)
    run, means = Simulation.from_system(system, state, scenario.run, scenario.noise), []
    for time in scenario.run.frame_times(system.model.time).tolist():
        run.integrate(time)
        means.append(landscape.mean(run.batch.state[0]))
    return np.array(means)
