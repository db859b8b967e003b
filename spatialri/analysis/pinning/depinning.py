"""How far a parameter can go, each way, before a place lets its front go."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri import fronts
from spatialri.analysis.critical_size.refinement import Estimate, extrapolated
from spatialri.analysis.patterns.branch import PatternPoint, parameterised, path_from
from spatialri.analysis.patterns.results import LAYER, SIZE
from spatialri.analysis.patterns.steady_states import SAME_PATTERN, distance
from spatialri.analysis.pinning.pinned_state import FrontState, Places, can_refine, places_in
from spatialri.engine.discretisations.discretisation import Discretisation
from spatialri.errors import InputError, SimulationError
from spatialri.scenario import Scenario
from spatialri.space.landscape import Landscape

_STAGES = (0.5, 2, 8, 32)
_CHEAP = 20_000


@dataclass(frozen=True)
class Depinning:
    """One end of the range of a parameter in which the front is held."""

    value: float | None
    """None if the front is still held where the search ended."""
    error: float | None
    searched_to: float
    reason: str | None = None
    """ "fold": it breaks through. "leaves": it slides off. "instability". """
    on_grid: float | None = None
    """The value on the scenario's own grid, if that is fine enough to have one."""
    free_speed: float | None = None
    """Of the same front on open ground; positive when the first species advances."""
    free_speed_error: float | None = None


def bounds_of(discretisation: Discretisation, key: str) -> tuple[float, float]:
    """Just inside the values that the parameter may take."""
    if key == SIZE or (key.startswith("space.") and not key.startswith(LAYER)):
        raise InputError(f"Vary a parameter of the model, or {LAYER}NAME, not {key}.")
    value, low, high = parameterised(discretisation, key)[1], -math.inf, math.inf
    if not key.startswith(LAYER):
        model = discretisation.system.model
        term, name, _ = model.find_parameter(key)
        parameter = next(one for one in model.terms if one.name == term).parameters[name]
        low, high = parameter.low, parameter.high
    low, high = (b + 1e-3 * (value - b) if math.isfinite(b) else b for b in (low, high))
    return low, high


def stages(value: float, bound: float, given: bool) -> list[float]:
    """Ever further values on the way to a bound."""
    if given:
        return [bound] * (bound != value)
    steps = [max(abs(value), 0.1) * stage for stage in _STAGES]
    ends = [value + math.copysign(s, bound - value) for s in steps if s < abs(bound - value)]
    return ends + [bound] * (len(ends) < len(steps) and bound != value)


def limit_towards(
    rest: FrontState, chosen: list[int], key: str, ends: list[float], is_own_grid: bool
) -> tuple[Depinning, list[tuple[float, Places]]]:
    """The limit, and the places of the front on the way there."""
    family, value = parameterised(rest.discretisation, key)
    points: list[PatternPoint] = []
    found, end = None, value
    for end in ends:
        start = (points[-1].value, points[-1].state) if points else (value, rest.state)
        stretch, found = _follow(family, *start, end, chosen)
        points += stretch
        if found:
            break

    def places(points: list[PatternPoint]) -> list[tuple[float, Places]]:
        return [(p.value, places_in(p.discretisation, p.state, chosen)) for p in points]

    way = places(points)
    if found is None:
        return Depinning(None, None, end), way
    estimates, reason = [found[0]], found[1]
    while len(estimates) < 2 or _is_worth_a_third(estimates, points[0].discretisation):
        points, estimate = _on_finer_grid(points, key, end, chosen)
        estimates.append(estimate)
        way = [step for step in way if (points[0].value - step[0]) * (end - value) > 0]
        way += places(points)
    best = extrapolated(estimates)
    own = estimates[0].value if is_own_grid else None
    speed = free_speed(rest.discretisation, chosen, key, best)
    return Depinning(*best, end, reason, own, *(speed or (None, None))), way


def _is_worth_a_third(estimates: list[Estimate], discretisation: Discretisation) -> bool:
    value, error = extrapolated(estimates)
    return len(estimates) == 2 and error > 1e-4 * abs(value) and can_refine(discretisation, _CHEAP)


def _follow(
    family: Any, value: float, state: Any, end: float, chosen: list[int]
) -> tuple[list[PatternPoint], tuple[Estimate, str] | None]:
    """The points at which there is a front, and where and why it is lost."""
    path = path_from(family, value, end, state, "stable")
    for count, point in enumerate(path.points):
        if count and not len(places_in(point.discretisation, point.state, chosen)):
            last = path.points[count - 1]
            if abs(point.value - last.value) > 1e-4 * max(abs(last.value), 0.1):
                middle = (last.value + point.value) / 2
                more, found = _follow(family, last.value, last.state, middle, chosen)
                if found is None:
                    more, found = _follow(family, middle, more[-1].state, point.value, chosen)
                if found:
                    return [*path.points[:count], *more], found
            gap = abs(point.value - last.value)
            return path.points[:count], (Estimate(point.value, gap), "leaves")
    if path.loss is None:
        return path.points, None
    reason = {"fold": "fold", "instability": "instability"}.get(path.loss.reason, "leaves")
    return path.points, (Estimate(path.loss.value, path.loss.error), reason)


def _on_finer_grid(
    points: list[PatternPoint], key: str, end: float, chosen: list[int]
) -> tuple[list[PatternPoint], Estimate]:
    """Follow the last stretch again, from further back if the front is lost there already."""
    lost_at, whole = points[-1].value, points[-1].value - points[0].value
    for point in _further_back(points):
        discretisation, state = point.discretisation.refined(point.state)
        try:
            family = parameterised(discretisation, key)[0]
            stretch, found = _follow(family, point.value, state, end, chosen)
        except SimulationError:
            continue
        same = distance(stretch[0].state, state, len(discretisation.system.species)) < SAME_PATTERN
        if same and found and found[0].value != point.value and stretch[0].mode.rate < 0:
            return stretch, found[0]
    raise SimulationError(
        f"On this grid the front is let go at {key} = {lost_at:.5g}, but that could not be "
        f"confirmed on cells half as wide, going back as far as {lost_at - whole:.5g}. Use more "
        "cells, or start from the middle of the range that is held."
    )


def _further_back(points: list[PatternPoint]) -> Iterator[PatternPoint]:
    gaps = np.abs([point.value - points[-1].value for point in points])
    places = (int(np.flatnonzero(gaps >= share * gaps[0])[-1]) for share in (0.08, 0.3, 1.0))
    return (points[place] for place in dict.fromkeys(places))


def open_ground(discretisation: Discretisation) -> Scenario:
    """The model on ground that is everywhere like the most ordinary cell of its landscape."""
    landscape, system = discretisation.landscape, discretisation.system
    oddness = np.where(landscape.mask, 0.0, np.inf)
    for symbol, usual in system.typical().items():
        values = system.maps[symbol]
        oddness = oddness + np.abs(values - usual) / (np.ptp(values) or 1.0)
    row, column = np.unravel_index(oddness.argmin(), landscape.plane)

    def there(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [there(inner) for inner in value]
        return float(np.reshape(value, landscape.plane)[row, column]) if np.ndim(value) else value

    steps = zip(landscape.origin, (column, row), landscape.steps, strict=False)
    cell = Landscape(
        landscape.steps,
        (1,) * landscape.dimensions,
        layers={name: there(layer) for name, layer in landscape.layers.items()},
        origin=tuple(low + int(index) * spacing for low, index, spacing in steps),
    )
    model, terms = system.model, {term.name: term for term in system.model.terms}
    mapped = {
        f"{entry.term}.{entry.name}": there(model.value(terms[entry.term], entry.name))
        for entry in model.equations.coefficients
        if not isinstance(entry.value, float | str)
    }
    return Scenario(model.with_parameters(mapped), cell)


def speed_at(
    discretisation: Discretisation, chosen: list[int], key: str, value: float
) -> Estimate | None:
    """Of the free front, if it is a single one with a steady speed."""
    scenario = open_ground(parameterised(discretisation, key)[0](value))
    try:
        found = fronts.front(scenario, species=[index + 1 for index in chosen], tolerance=1e-4)
    except (InputError, SimulationError):
        return None
    return None if found.speed is None else Estimate(found.speed, found.speed_error or 0.0)


def free_speed(
    discretisation: Discretisation, chosen: list[int], key: str, at: Estimate
) -> Estimate | None:
    """With the error that the doubt about the parameter adds."""
    inwards = math.copysign(at.error, parameterised(discretisation, key)[1] - at.value)
    speed, other = (
        speed_at(discretisation, chosen, key, v) for v in (at.value, at.value + inwards)
    )
    if speed is None or other is None:
        return None
    return Estimate(speed.value, speed.error + abs(other.value - speed.value))


def balance(
    discretisation: Discretisation, chosen: list[int], key: str, ends: list[list[float]]
) -> float | None:
    """The nearest value at which the free front stands still, among `ends` below and above."""
    value = parameterised(discretisation, key)[1]
    known = {value: speed_at(discretisation, chosen, key, value)}
    ways = [list(zip([value, *way], way, strict=False)) for way in ends]
    for near, far in sorted(ways[0] + ways[1], key=lambda pair: abs(pair[0] - value)):
        known[far] = speed_at(discretisation, chosen, key, far)
        one, other = known[near], known[far]
        if one and other and one.value * other.value < 0:
            for _ in range(12):
                middle = speed_at(discretisation, chosen, key, (near + far) / 2)
                if middle and middle.value * one.value > 0:
                    near = (near + far) / 2
                else:
                    far = (near + far) / 2
            return (near + far) / 2
    return None
