"""One front between two steady states, as a travelling wave, refined until it holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialri.analysis.fronts import wave as diffusing
from spatialri.analysis.fronts import wave as dispersing
from spatialri.analysis.fronts import wave as shape
from spatialri.analysis.fronts.homogeneous import (
    EndStates,
    Homogeneous,
    Invader,
    Unsolved,
    invaders,
)
from spatialri.analysis.fronts.results import Boundary, profile_of
from spatialri.analysis.fronts.wave import DEEPEST_TAIL, Linearised, Wave
from spatialri.model.numeric import Array

# MERGED
# Find a travelling wave: follow a contact in a moving frame, then finish by Newton's method.
_MOST_STEPS = 400
_MOST_GRIDS = 40
_ENDLESS = 1e9
"""A step of this many of the model's own time units is one of Newton's method."""


def linearised(wave: Wave) -> Linearised:
    with np.errstate(all="ignore"):
        return (
            dispersing._in_generations(wave)
            if wave.medium.generations
            else diffusing._in_continuous_time(wave)
        )


def relaxed(wave: Wave) -> Wave:
    """The wave that this start turns into, by implicit steps that lengthen as it settles."""
    medium = wave.medium
    rate, scales = medium.pace(wave.left, wave.right)[0], medium.scales[:, None]
    duration, grids, equation = 0.5 / rate, 0, linearised(wave)
    for step in range(_MOST_STEPS):
        # A shift by more than the front's own width is not linear in the speed.
        most = 0.25 / np.abs(equation.by_speed / scales).max() if medium.generations else math.inf
        change, faster = _step(wave, equation, equation.by_speed, duration, most)
        size = float(np.abs(change / scales).max())
        if wave.leader is not None:
            # The thin tail sets the speed, so it too must change gently.
            tail, floor = wave.state[wave.leader], 1e-8 * medium.scales[wave.leader]
            size = max(size, 0.15 * float((-change[wave.leader] / (np.abs(tail) + floor)).max()))
            change[wave.leader] = np.maximum(change[wave.leader], 0.1 * np.abs(tail) - tail)
        if not size < 0.25:
            duration /= 4
            if duration * rate < 1e-7:
                break
            continue
        wave = replace(wave, state=wave.state + change, speed=wave.speed + faster)
        settled = size < 1e-4 and duration * rate > 1e5
        duration = min(duration * min(max(0.12 / (size + 1e-9), 0.7), 6), _ENDLESS / rate)
        if settled or step % 3 == 2:
            earlier, wave = wave, wave.refitted()
            if settled and wave is earlier:
                return solved(wave)
            grids += wave is not earlier
            if grids > _MOST_GRIDS:
                break
        equation = linearised(wave)
    raise Unsolved("it did not settle to a fixed shape")


def solved(wave: Wave, *, pulled: bool = False) -> Wave:
    """Newton's method. If `pulled`, the speed is given and the height of the tail is sought."""
    medium = wave.medium
    duration = _ENDLESS / medium.pace(wave.left, wave.right)[0]
    for _ in range(25):
        equation = linearised(wave)
        column = _by_tail(wave, equation) if pulled else equation.by_speed
        change, extra = _step(wave, equation, column, duration)
        size = float(np.abs(change / medium.scales[:, None]).max())
        if not size < 5:
            break
        share = min(1.0, 0.3 / (size + 1e-300))
        wave = replace(wave, state=wave.state + share * change)
        if pulled:
            wave = replace(wave, tail=wave.tail + share * extra)
        else:
            wave = replace(wave, speed=wave.speed + share * extra)
        if size < 1e-7:
            return wave
    raise Unsolved("Newton's method did not converge")


def _by_tail(wave: Wave, equation: Linearised) -> Array:
    """The residual's slope against the height of the tail beyond the last point."""
    assert wave.leader is not None
    rise = abs(wave.tail) + np.abs(wave.state[wave.leader, -3:]).max() + 1e-300
    raised = linearised(replace(wave, tail=wave.tail + rise)).residual
    slope = np.zeros_like(raised)
    slope[wave.leader] = (raised - equation.residual)[wave.leader] / rise
    return slope


def _step(
    wave: Wave, equation: Linearised, column: Array, duration: float, most: float = math.inf
) -> tuple[Array, float]:
    """The change of the state and of one further unknown, such that the wave does not slide."""
    from scipy.linalg.lapack import dgbsv

    scales = wave.medium.scales[:, None]
    band, below, above = _band(wave, equation)
    band[below + above] -= 1 / duration
    targets = np.array([(-part / scales).T.ravel() for part in (equation.residual, column)]).T
    *_, solution, singular = dgbsv(below, above, band, targets, overwrite_ab=True)
    sliding = (np.gradient(wave.state, axis=1) / scales).T.ravel()
    with np.errstate(all="ignore"):
        own, through = sliding @ solution
        extra = math.nan if singular else np.clip(-own / through, -most, most)
        change = (solution[:, 0] + extra * solution[:, 1]).reshape(-1, len(scales)).T
    return change * scales, float(extra)


def _band(wave: Wave, equation: Linearised) -> tuple[Array, int, int]:
    """The Jacobian of the scaled variables as LAPACK factors it, and its diagonals each side."""
    count, _, offsets, points = equation.blocks.shape
    above = -equation.first * count + count - 1
    below = (offsets + equation.first) * count - 1
    band, scales = np.zeros((2 * below + above + 1, count * points), order="F"), wave.medium.scales
    for i, j in np.ndindex(count, count):
        rows = band[below + count - 1 + i - j :: count, j::count]
        rows[:offsets] = equation.blocks[i, j] * (scales[j] / scales[i])
    return band, below, above


def is_orderly(wave: Wave) -> bool:
    """Whether the dynamics along the wave keep states in order, as two competitors' do.

    A front of such a model is stable and is the only one between its end states.
    """
    medium, count = wave.medium, len(wave.state)
    if count > 2 or (medium.responsive and (count > 1 or medium.generations)):
        return False
    direction = np.sign(wave.left - wave.right)
    slopes = (
        medium.jacobian(wave.state)
        * np.outer(direction / medium.scales, direction * medium.scales)[..., None]
    )
    slopes[range(count), range(count)] += 1 if medium.generations else np.inf
    return bool(direction.all() and slopes.min() > -1e-9 * medium.pace(wave.left, wave.right)[0])


def is_stable(wave: Wave) -> bool:
    """Whether every disturbance but a shift dies out."""
    if is_orderly(wave):
        return True
    band, below, above = _band(wave, linearised(wave))
    size, kept = band.shape[1], np.ones(wave.state.shape, dtype=bool)
    if wave.leader is not None:
        # Far out the tail magnifies rounding error into eigenvalues that are not there.
        kept[wave.leader] = wave.state[wave.leader] > 1e-7 * wave.medium.scales[wave.leader]
    if size > 2500:
        raise Unsolved("it has too many points for its stability to be judged")
    rows = np.arange(-above, below + 1)[:, None] + np.arange(size)
    inside = (rows >= 0) & (rows < size)
    matrix = np.zeros((size, size))
    matrix[rows[inside], np.nonzero(inside)[1]] = band[below:][inside]
    values = np.linalg.eigvals(matrix[np.ix_(*[kept.T.ravel()] * 2)])
    values = np.delete(values, np.abs(values).argmin())
    growth = np.abs(1 + values) - 1 if wave.medium.generations else values.real
    return bool(growth.max() < 1e-4 * wave.medium.pace(wave.left, wave.right)[0])


_CLEARLY_PUSHED = 1.02
"""A wave this much faster than the linear speed hardly feels where its tail is cut."""
_MOST_HALVINGS = 5
_WORST_ERROR = 5e-3
"""Of the speed, for its scale. Beyond this, refinement has not converged."""

Solver = Callable[[Wave], Wave]


def travelling_front(medium: Homogeneous, left: Array, right: Array, tolerance: float) -> Boundary:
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
    progress = shape.front_progress(*_species(wave))
    return bool(progress.min() < shape.OVERLAP_SHARE < 1 - shape.OVERLAP_SHARE < progress.max())


def _progress(wave: Wave) -> Array:
    densities, left, right = _species(wave)
    if _shows_frequency(wave):
        return shape.front_progress(densities, left, right)
    levels = np.maximum(left, right)
    return shape.front_progress(densities / levels[:, None], left / levels, right / levels)


def _measures(wave: Wave) -> Array:
    width = shape.front_width(wave.x, _progress(wave)) if _shows_frequency(wave) else math.nan
    return np.array([wave.speed, width, shape.overlap_length(wave.x, *_species(wave))])


def _middle(wave: Wave) -> float:
    return float(shape.level_crossings(wave.x, _progress(wave), 0.5)[-1])


# MERGED
# Whether a contact becomes one front, or several that draw apart with a state between them.
_MOST_BETWEEN = 4


def travelling_fronts(states: EndStates, tolerance: float) -> list[Boundary]:
    """From left to right. Raises Unsolved if they are not all waves of fixed shape."""
    if len(states.between) > _MOST_BETWEEN:
        raise Unsolved("there are too many stable states")
    points = [states.left, states.right, *states.between]
    known: dict[tuple[int, int], Boundary | Unsolved] = {}

    def single(left: int, right: int) -> list[Boundary]:
        if (left, right) not in known:
            try:
                known[left, right] = travelling_front(
                    states.medium, points[left], points[right], tolerance
                )
            except Unsolved as error:
                known[left, right] = error
        if isinstance(found := known[left, right], Unsolved):
            raise found
        return [found]

    def joined(left: int, right: int, free: frozenset[int]) -> list[Boundary]:
        for middle in sorted(free):
            ends = np.array([points[left], points[right]])[:, : states.medium.species]
            density = points[middle][: states.medium.species]
            inside = ((density >= ends.min(axis=0)) & (density <= ends.max(axis=0))).all()
            if not inside and (left, right) != (0, 1):
                continue
            try:
                behind = joined(left, middle, free - {middle})
                ahead = joined(middle, right, free - {middle})
            except Unsolved:
                continue
            if not _draw_apart(behind[-1], ahead[0]):
                continue
            if not (inside and all(front.orderly for front in behind + ahead)):
                # Without a theorem to rule it out, a contact may still lock into one front.
                try:
                    return single(left, right)
                except Unsolved:
                    pass
            return behind + ahead
        return single(left, right)

    try:
        return joined(0, 1, frozenset(range(2, len(points))))
    except Unsolved:
        raise next(one for one in known.values() if isinstance(one, Unsolved)) from None


def _draw_apart(behind: Boundary, ahead: Boundary) -> bool:
    doubt = (behind.speed_error or 0) + (ahead.speed_error or 0)
    return behind.velocity + doubt < ahead.velocity
