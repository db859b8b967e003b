"""One front between two steady states, as a travelling wave, refined until it holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialri.analysis.fronts import shape
from spatialri.analysis.fronts.boundary import Boundary, profile_of
from spatialri.analysis.fronts.linear import Invader, invaders
from spatialri.analysis.fronts.medium import Medium, Unsolved
from spatialri.analysis.fronts.newton import is_orderly, is_stable, relaxed, solved
from spatialri.analysis.fronts.wave import DEEPEST_TAIL, Wave
from spatialri.model.numeric import Array

_CLEARLY_PUSHED = 1.02
"""A wave this much faster than the linear speed hardly feels where its tail is cut."""
_MOST_HALVINGS = 5
_WORST_ERROR = 5e-3
"""Of the speed, for its scale. Beyond this, refinement has not converged."""

Solver = Callable[[Wave], Wave]


def travelling_front(medium: Medium, left: Array, right: Array, tolerance: float) -> Boundary:
    """Raises Unsolved if no stable wave of fixed shape joins the states."""
    kept = np.flatnonzero((left > 0) | (right > 0)).tolist()
    part = medium.only(kept, np.maximum(left, right)[kept])
    rightward, leftward = invaders(part, right[kept]), invaders(part, left[kept])
    if rightward and leftward:
        raise Unsolved("each side can invade the other")
    if leftward:
        return travelling_front(medium, right, left, tolerance).mirrored()
    leader = rightward[0] if rightward else None
    if leader and leader.acceleration:
        return Boundary.accelerating(left, right, leader)
    if leader and not leader.spreads:
        # Its front ends in a corner, and waves of any higher speed would pass for it.
        raise Unsolved(f"{part.names[leader.variable]} does not move when rare")
    if not part.pace(left[kept], right[kept])[1].any():
        raise Unsolved("nothing moves")

    wave = relaxed(Wave.contact(part, left[kept], right[kept], leader))
    _require_movers(wave)
    if not is_stable(wave):
        raise Unsolved("the wave of fixed shape is unstable")
    kind = "pushed" if leader or _is_marginal(wave) else "bistable"
    solve: Solver = solved
    if leader and wave.speed < _CLEARLY_PUSHED * leader.speed:
        kind, wave, solve = _near_the_linear_speed(wave, leader)
    wave, values, errors = _refined(wave, solve, tolerance)
    if (wave.state / part.scales[:, None]).min() < -1e-3:
        raise Unsolved("its densities are negative")
    part.check(wave.state)
    if leader and kind == "pulled":
        values[0], errors[0] = leader.speed, leader.speed_error
    elif leader:
        errors[0] += leader.speed_error
    elif abs(values[0]) < 0.1 * errors[0]:
        values[0] = 0.0

    state = np.zeros((len(left), len(wave.x)))
    state[kept] = np.maximum(wave.state, 0)
    return Boundary.measured(
        kind,
        values,
        errors,
        left=left,
        right=right,
        profile=profile_of(medium, wave.x - _middle(wave), state),
        linear_speed=leader.speed if leader else None,
        lag=leader.lag if leader and kind == "pulled" else None,
        orderly=is_orderly(wave),
    )


def _require_movers(wave: Wave) -> None:
    """What does not move can follow a front only by recovering from what is left of it ahead."""
    rate, lengths = wave.medium.pace(wave.left, wave.right)
    ahead = wave.right if wave.speed > 0 else wave.left
    if abs(wave.speed) > 1e-6 * rate * lengths.max():
        for index in np.flatnonzero((ahead == 0) & (lengths == 0)):
            raise Unsolved(f"{wave.medium.names[index]} does not move and so lags behind")


def _is_marginal(wave: Wave) -> bool:
    """Whether the side that gives way is invaded from any density above zero, though slowly."""
    medium, ahead = wave.medium, wave.right if wave.speed > 0 else wave.left
    for index in np.flatnonzero(ahead == 0).tolist():
        birth, death, _, _ = medium.alone(ahead, index, 1e-4)
        if Invader.among(medium, index, ahead).rate == 0 and birth > death:
            return True
    return False


def _near_the_linear_speed(wave: Wave, leader: Invader) -> tuple[str, Wave, Solver]:
    """Tell a pulled front from a weakly pushed one, by the wave that has the linear speed.

    Its tail is (a x + b) exp(-decay x). If a is negative that wave dips below zero, and the front
    is the faster one whose tail is a single, steeper exponential.
    """
    from scipy.optimize import brentq

    own, probe = leader.variable, 0.8 * wave.x[-1]
    if wave.x[-1] * leader.decay > DEEPEST_TAIL:
        raise Unsolved("the resident feels the invader too far ahead")

    def with_decay(start: Wave, excess: float) -> Wave:
        return solved(
            replace(start, speed=leader.speed_of(leader.decay * (1 + excess))), pulled=True
        )

    def shallowness(found: Wave, excess: float) -> float:
        """Positive if the tail falls more slowly than the exponential that its speed allows."""
        index = int(np.searchsorted(found.x, probe))
        (near, far), x = found.state[own, index : index + 2], found.x[index : index + 2]
        steeper = far * math.exp(leader.decay * (1 + excess) * (x[1] - x[0]))
        return float((steeper - near) * math.exp(leader.decay * x[0]) / (x[1] - x[0]))

    def pushed(start: Wave) -> Wave:
        waves = [start]

        def gap(excess: float) -> float:
            waves.append(with_decay(waves[-1], excess))
            return shallowness(waves[-1], excess)

        low = 0.0
        if gap(low) >= 0:
            return waves[-1]
        for high in 0.01 * 1.5 ** np.arange(12):
            if gap(high) > 0:
                return with_decay(waves[-1], brentq(gap, low, high, xtol=1e-8))
            low = high
        raise Unsolved("its tail fits no speed")

    wave = with_decay(wave.longer(), 0.0)
    coarse, fine = shallowness(wave, 0.0), shallowness(with_decay(wave.finer(), 0.0), 0.0)
    if fine + abs(fine - coarse) / 8 >= 0:
        return "pulled", wave, lambda start: with_decay(start, 0.0)
    return "pushed", pushed(wave), pushed


def _refined(wave: Wave, solve: Solver, tolerance: float) -> tuple[Wave, Array, Array]:
    """The finest wave, and its speed, width and overlap with their errors."""
    rate, lengths = wave.medium.pace(wave.left, wave.right)
    values = _measures(wave)
    # A front that hardly moves is judged against the speeds that its rates could give it.
    usual = rate * lengths[lengths > 0].min()
    sizes = np.array([max(abs(values[0]), 0.1 * usual), 10 * values[1], 10 * values[2]])
    for _ in range(6):
        longer = solve(wave.longer())
        lengthening = _measures(longer) - values
        if not (np.abs(lengthening) > 0.2 * tolerance * sizes).any():
            break
        wave, values = longer, values + lengthening
    else:
        raise Unsolved("its tails are too long")

    changes: list[Array] = []
    errors = np.full(3, np.inf)
    while len(changes) < _MOST_HALVINGS and (errors > tolerance * sizes).any():
        try:
            wave = solve(wave.finer())
        except Unsolved:
            break
        changes.append(_measures(wave) - values)
        values = values + changes[-1]
        if len(changes) > 1:
            errors = _remaining(changes[-2], changes[-1]) + 2 * np.abs(lengthening)
    if not errors[0] < _WORST_ERROR * sizes[0]:
        raise Unsolved("finer cells kept changing its speed")
    return wave, values + changes[-1] / 15 + lengthening, errors + 1e-8 * sizes


def _remaining(before: Array, last: Array) -> Array:
    """A bound on the error left after two halvings of the cells changed a value by these."""
    before, last = np.abs(before), np.abs(last)
    # Fourth order leaves a fifteenth of the last change. A kink in the rates leaves more.
    return np.where(
        last < before / 8, np.maximum(last, before / 16) / 2, 2 * np.maximum(last, before / 2)
    )


def _species(wave: Wave) -> tuple[Array, Array, Array]:
    count = wave.medium.species
    return wave.state[:count], wave.left[:count], wave.right[:count]


def _shows_frequency(wave: Wave) -> bool:
    """If one species is vastly the denser, the frequency changes beyond the end of its tail."""
    progress = shape.progress(*_species(wave))
    return bool(progress.min() < shape.OVERLAP_SHARE < 1 - shape.OVERLAP_SHARE < progress.max())


def _progress(wave: Wave) -> Array:
    densities, left, right = _species(wave)
    if _shows_frequency(wave):
        return shape.progress(densities, left, right)
    levels = np.maximum(left, right)
    return shape.progress(densities / levels[:, None], left / levels, right / levels)


def _measures(wave: Wave) -> Array:
    width = shape.width(wave.x, _progress(wave)) if _shows_frequency(wave) else math.nan
    return np.array([wave.speed, width, shape.overlap(wave.x, *_species(wave))])


def _middle(wave: Wave) -> float:
    return float(shape.crossings(wave.x, _progress(wave), 0.5)[-1])
