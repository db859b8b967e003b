"""Raise mobility step by step, and measure how the spatial run nears the well-mixed one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
import xarray as xr

from spatialri.analysis.results import Result
from spatialri.engine.simulation import Simulation, lay_out_scenario, starting_state
from spatialri.errors import InputError
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_list, as_number
from spatialri.runs.simulate import simulate
from spatialri.scenario import Scenario, as_scenario
from spatialri.settings import Noise
from spatialri.space.kernels import kernels_of
from spatialri.space.system import System

CLOSE = 1e-3
_FACTORS = 10.0 ** np.arange(13)
_AMPLE_IF_OPEN = 100.0
"""Faster movement only empties or fills an open landscape sooner."""
_SPEED = sympy.Symbol("mixing_speed")


@dataclass(frozen=True, eq=False, repr=False)
class Crosscheck(Result):
    """`runs` has the `error`, `order` and `mean_density` at each `factor`, and the `limit`."""

    runs: xr.Dataset
    notes: list[str]

    @property
    def converges(self) -> bool:
        errors = self.runs["error"].to_numpy()
        return bool(
            errors[-1] < CLOSE and (errors[-1] <= self.runs.floor or (self.order or 0) > 0.5)
        )

    @property
    def order(self) -> float | None:
        """From the last two steps; None if the error there is no larger than the solver's."""
        last = float(self.runs["order"][-1])
        return last if np.isfinite(last) else None

    def summary(self) -> dict[str, Any]:
        table = {name: self.runs[name].to_numpy() for name in ("factor", "error")}
        orders = {"order": self.order, "orders": self.runs["order"].to_numpy()}
        return {"converges": self.converges, **orders, **table, "notes": self.notes}

    @property
    def verdict(self) -> str:
        error, what = float(self.runs["error"][-1]), self.runs["factor"].attrs["of"]
        if not self.converges:
            return f"The spatial run has not reached the well-mixed one: the gap is {error:.2g}."
        if self.order is None:
            return "The spatial run meets the well-mixed one, to the solver's accuracy."
        order = f"order {self.order:.2f} in 1/{what}"
        return f"The spatial run converges to the well-mixed one, at {order}."

    def __str__(self) -> str:
        rows = [
            f"{self.runs['factor'].attrs['of'] + ' times':>16} {'largest gap':>12} {'order':>6}"
        ]
        for factor, error, order in zip(
            *(self.runs[name].to_numpy() for name in ("factor", "error", "order")), strict=True
        ):
            rows.append(f"{factor:16.6g} {error:12.3g} {order:6.2f}".removesuffix("nan").rstrip())
        return "\n".join([self.verdict, "", *rows, *(["", *self.notes] if self.notes else [])])


def crosscheck(
    model: Model | Scenario | str,
    space: Any = None,
    initial: Any = None,
    *,
    noise: Noise | None = None,
    factors: Sequence[float] | None = None,
    **run: Any,
) -> Crosscheck:
    """Multiply every mobility, or the variance of dispersal, by rising `factors`.

    The gap is the largest difference in a species' mean density over the frames, relative to its
    highest in the well-mixed run. By default factors rise tenfold until the order is clear.
    """
    scenario = as_scenario(model, space, initial, noise, run).seeded()
    if not scenario.space.dimensions:
        raise InputError("The cross-check needs space: give a landscape, or a [space] table.")
    chosen: Any = _FACTORS if factors is None else _rising(factors)
    tolerance = min(scenario.run.tolerance, 1e-8 if scenario.space.dimensions == 1 else 1e-6)
    notes = ["Demographic noise is left out."] * scenario.noise.demographic
    settings = replace(scenario.run, tolerance=tolerance, replicates=1, well_mixed=False)
    scenario = _without_individuals(replace(scenario, run=settings))
    limit = simulate(scenario, well_mixed=True)
    if "nudged_outcome" in limit.attrs:
        raise InputError(
            "The well-mixed run ends on an unstable equilibrium, so the slightest difference "
            "decides where a spatial run goes. Start unevenly, as with initial.position=0.6."
        )
    system, target = lay_out_scenario(scenario), limit["mean_density"].to_numpy()
    start, floor = starting_state(scenario, system), 10 * tolerance
    closed = scenario.space.is_closed
    ample = _ample_factor(system, start[0], settings.duration) if closed else _AMPLE_IF_OPEN
    means: list[Array] = []
    for factor in chosen:
        means.append(_mean_densities(scenario, _faster(system, factor), start))
        errors = (np.abs(means - target) / np.maximum(target.max(axis=0), 1e-300)).max(axis=(1, 2))
        orders = _orders(chosen[: len(errors)], errors, floor)
        steady = len(errors) > 2 and errors[-1] < CLOSE and abs(orders[-1] - orders[-2]) < 0.05
        if factors is None and (steady or errors[-1] < 30 * floor or factor > ample):
            break
    of = "mobility" if scenario.model.time == "continuous" else "sigma^2"
    runs = xr.Dataset(
        {
            "error": ("factor", errors),
            "order": ("factor", orders),
            "mean_density": (("factor", "time", "species"), np.array(means)),
            "limit": limit["mean_density"],
        },
        {"factor": ("factor", chosen[: len(errors)], {"of": of})},
        {"floor": floor, "title": limit.title, "time_kind": limit.time_kind},
    )
    answer = Crosscheck(runs, notes + limit.attrs["notes"].splitlines())
    if not (answer.converges or limit.attrs["settled"] or limit.attrs["notes"]):
        answer.notes.append("Cycles and chaos magnify small gaps over time: try a shorter run.")
    changes = np.abs(target - target[-1]) > CLOSE * target.max(axis=0)
    if changes[0].any() and not changes[1:].any():
        answer.notes.append(
            "The well-mixed run is at rest by the first frame, so only its end is checked. To "
            "check the way there, shorten the run or save more frames."
        )
    return answer


def _without_individuals(scenario: Scenario) -> Scenario:
    """A number of individuals that an event adds must stay the same density."""
    scale = scenario.noise.individuals or 1.0
    events = tuple(
        replace(event, individuals=event.individuals / scale) if event.individuals else event
        for event in scenario.events
    )
    return replace(scenario, noise=replace(scenario.noise, individuals=None), events=events)


def _rising(factors: Any) -> Array:
    values = np.array([as_number("factors", value, positive=True) for value in as_list(factors)])
    if len(values) < 2 or (np.diff(values) <= 0).any():
        raise InputError(f"factors = {values.tolist()} must be two or more, in rising order.")
    return values


def _orders(factors: Array, errors: Array, floor: float) -> Array:
    logs = np.log(np.where(errors > floor, errors, np.nan))
    return np.concatenate([[np.nan], -np.diff(logs) / np.diff(np.log(factors))])


def _faster(system: System, factor: float) -> System:
    system = system.with_transport(lambda coefficient: _SPEED * coefficient)
    speed = factor if system.model.time == "continuous" else factor**0.5
    return replace(system, constants={**system.constants, _SPEED: speed})


def _ample_factor(system: System, start: Array, duration: float) -> float:
    """Beyond it, all that moves crosses the landscape so fast that more speed cannot matter."""
    mobility = system.evaluate([v.mobility for v in system.variables], start)
    slowest, area = mobility[mobility > 0].min(initial=np.inf), max(system.landscape.extent) ** 2
    if system.model.time == "generations":
        return float(1e5 * area / slowest**2)
    return float(1e7 * area / (slowest * duration))


def _mean_densities(scenario: Scenario, system: System, start: Array) -> Array:
    state, landscape = start.copy(), system.landscape
    if system.model.time == "generations":
        from spatialri.engine.dispersal.offspring import Dispersal

        # Growth comes before dispersal, so no kernel could mix the first parents.
        sigmas = system.evaluate([v.mobility for v in system.species], start.swapaxes(0, 1))
        for index, kernel in enumerate(kernels_of(system.model)):
            dispersal = Dispersal(landscape, kernel, system.borders.kinds[index])
            state[:, index] = dispersal(start[:, index], sigmas[index])
    run, means = Simulation.from_system(system, state, scenario.run, scenario.noise), []
    for time in scenario.run.frame_times(system.model.time).tolist():
        run.integrate(time)
        means.append(landscape.mean(run.species_state[0]))
    return np.array(means)
