"""Fronts as travelling waves: a profile and a speed that solve the equation of `wave`.

Pseudo-transient continuation leads from a contact to the wave, and Newton's method finishes, with
the speed as a further unknown and a phase condition that stops the profile from sliding. The line
is then lengthened, and the cells are halved for Richardson extrapolation. Several waves that draw
apart form a propagating terrace. NoConvergence means that only a run can tell what happens.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spatialri.analysis.fronts.end_states import EndStates
from spatialri.analysis.fronts.homogeneous import Homogeneous
from spatialri.analysis.fronts.invader import Invader, invaders
from spatialri.analysis.fronts.results import MEASURES, OVERLAP_SHARE, Boundary
from spatialri.analysis.fronts.wave import DEEPEST_TAIL, Linearised, Wave
from spatialri.numerics import NEGLIGIBLE_RATE, TINY, Array, bracketing
from spatialri.numerics.newton import ENDLESS, NoConvergence, max_norm, newton, pseudo_transient
from spatialri.numerics.richardson import extrapolate

_MOST_BETWEEN, _MOST_GRIDS, _MOST_HALVINGS, _MOST_EIGENVALUES = 4, 40, 5, 2500
_CLEARLY_PUSHED = 1.02
"""A wave this much faster than the linear speed hardly feels where its tail is cut."""
_LEAST_ERROR, _WORST_ERROR = 1e-8, 5e-3
"""Of a speed, for its scale. Beyond the worst, refinement has not converged."""
_NEWTON_TOLERANCE, _DECAY_TOLERANCE = 1e-7, 1e-8
_FAR_TAIL, _SCARCE, _UNDERSHOOT = 1e-7, 1e-4, -1e-3
"""Densities, as shares of their scales."""
_STILL, _UNSTABLE = 1e-6, 1e-4
"""In natural units: a speed that counts as zero, and the growth of a disturbance that does not."""
_SAME_FREQUENCY = 1e-6

Solver = Callable[[Wave], Wave]


def travelling_fronts(states: EndStates, tolerance: float) -> list[Boundary]:
    """From left to right. Raises NoConvergence if they are not all waves of fixed shape."""
    if len(states.between) > _MOST_BETWEEN:
        raise NoConvergence("there are too many stable states")
    points = [states.left, states.right, *states.between]
    known: dict[tuple[int, int], Boundary | NoConvergence] = {}

    def single(left: int, right: int) -> list[Boundary]:
        if (left, right) not in known:
            try:
                known[left, right] = _travelling_front(
                    states.medium, points[left], points[right], tolerance
                )
            except NoConvergence as error:
                known[left, right] = error
        if isinstance(found := known[left, right], NoConvergence):
            raise found
        return [found]

    def joined(left: int, right: int, free: frozenset[int]) -> list[Boundary]:
        for middle in sorted(free):
            ends = np.array([states.medium.densities(points[end]) for end in (left, right)])
            density = states.medium.densities(points[middle])
            inside = ((density >= ends.min(axis=0)) & (density <= ends.max(axis=0))).all()
            if not inside and (left, right) != (0, 1):
                continue
            try:
                behind = joined(left, middle, free - {middle})
                ahead = joined(middle, right, free - {middle})
            except NoConvergence:
                continue
            if not _draw_apart(behind[-1], ahead[0]):
                continue
            if not (inside and all(front.orderly for front in behind + ahead)):
                # Without a theorem to rule it out, a contact may still lock into one front.
                try:
                    return single(left, right)
                except NoConvergence:
                    pass
            return behind + ahead
        return single(left, right)

    try:
        return joined(0, 1, frozenset(range(2, len(points))))
    except NoConvergence:
        raise next(one for one in known.values() if isinstance(one, NoConvergence)) from None


def _draw_apart(behind: Boundary, ahead: Boundary) -> bool:
    doubt = (behind.speed_error or 0) + (ahead.speed_error or 0)
    return behind.velocity + doubt < ahead.velocity


def _travelling_front(medium: Homogeneous, left: Array, right: Array, tolerance: float) -> Boundary:
    """Raises NoConvergence if no stable wave of fixed shape joins the states."""
    scales = medium.scales_of(np.maximum(left, right), 0.0)
    kept = np.flatnonzero(scales).tolist()
    part = medium.only(kept, scales[kept])
    rightward, leftward = invaders(part, right[kept]), invaders(part, left[kept])
    if rightward and leftward:
        raise NoConvergence("each side can invade the other")
    if leftward:
        return _travelling_front(medium, right, left, tolerance).mirrored()
    leader = rightward[0] if rightward else None
    if leader and leader.acceleration:
        return Boundary.accelerating(left, right, leader.acceleration)
    if leader and not leader.spreads:
        # Its front ends in a corner, and waves of any higher speed would pass for it.
        raise NoConvergence(f"{leader.name} does not move when rare")
    if not part.natural_units(left[kept], right[kept])[1].any():
        raise NoConvergence("nothing moves")

    wave = _relaxed(Wave.contact(part, left[kept], right[kept], leader))
    _require_movers(wave)
    if not _is_stable(wave):
        raise NoConvergence("the wave of fixed shape is unstable")
    kind = "pushed" if leader or _is_marginal(wave) else "bistable"
    solve: Solver = _solved
    if leader and wave.speed < _CLEARLY_PUSHED * leader.speed:
        kind, wave, solve = _near_the_linear_speed(wave, leader)
    wave, values, errors = _refined(wave, solve, tolerance)
    if (wave.state / part.scales[:, None]).min() < _UNDERSHOOT:
        raise NoConvergence("its densities are negative")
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
        profile=medium.profile(wave.x - _centre(wave), state),
        linear_speed=leader.speed if leader else None,
        lag=leader.lag if leader and kind == "pulled" else None,
        orderly=_is_orderly(wave),
    )


def _require_movers(wave: Wave) -> None:
    """What does not move can follow a front only by recovering from what is left of it ahead."""
    rate, lengths = wave.natural_units
    ahead = wave.right if wave.speed > 0 else wave.left
    if abs(wave.speed) > _STILL * rate * lengths.max():
        settlers = wave.medium.settlers(lengths)
        for index in (index for index in wave.medium.absent(ahead) if not settlers[index]):
            raise NoConvergence(f"{wave.medium.names[index]} does not move and so lags behind")


def _is_marginal(wave: Wave) -> bool:
    """Whether the side that gives way is invaded from any density above zero, though slowly."""
    medium, ahead = wave.medium, wave.right if wave.speed > 0 else wave.left
    rare = (Invader.among(medium, index, ahead) for index in medium.absent(ahead))
    return any(invader.rate == 0 and invader.growth_at(_SCARCE) > 0 for invader in rare)


def _near_the_linear_speed(wave: Wave, leader: Invader) -> tuple[str, Wave, Solver]:
    """Tell a pulled front from a weakly pushed one, by the wave that has the linear speed.

    Its tail is (a x + b) exp(-decay x). If a is negative that wave dips below zero, and the front
    is the faster one whose tail is a single, steeper exponential.
    """
    own, probe = np.compress(leader.core, leader.members), 0.8 * wave.x[-1]
    if wave.x[-1] * leader.decay > DEEPEST_TAIL:
        raise NoConvergence("the invader's tail would have to be followed too far ahead")

    def with_decay(start: Wave, excess: float) -> Wave:
        return _solved(
            replace(start, speed=leader.speed_of(leader.decay * (1 + excess))), pulled=True
        )

    def shallowness(found: Wave, excess: float) -> float:
        """Positive if the tail falls more slowly than the exponential that its speed allows."""
        index = int(np.searchsorted(found.x, probe))
        (near, far), x = found.state[own, index : index + 2].sum(axis=0), found.x[index : index + 2]
        steeper = far * math.exp(leader.decay * (1 + excess) * (x[1] - x[0]))
        return float((steeper - near) * math.exp(leader.decay * x[0]) / (x[1] - x[0]))

    def pushed(start: Wave) -> Wave:
        waves = [start]

        def gap(excess: float) -> float:
            waves.append(with_decay(waves[-1], excess))
            return shallowness(waves[-1], excess)

        if gap(0.0) >= 0:
            return waves[-1]
        if not (bracket := bracketing.scan(lambda e: gap(e) > 0, 0.0, 0.01 * 1.5 ** np.arange(12))):
            raise NoConvergence("its tail fits no speed")
        return with_decay(waves[-1], bracketing.root(gap, *bracket, absolute=_DECAY_TOLERANCE))

    wave = with_decay(wave.longer(), 0.0)
    coarse, fine = shallowness(wave, 0.0), shallowness(with_decay(wave.finer(), 0.0), 0.0)
    if fine + abs(fine - coarse) / 8 >= 0:
        return "pulled", wave, lambda start: with_decay(start, 0.0)
    return "pushed", pushed(wave), pushed


def _refined(wave: Wave, solve: Solver, tolerance: float) -> tuple[Wave, Array, Array]:
    """The finest wave, and its MEASURES with their errors."""
    rate, lengths = wave.natural_units
    values = _measures(wave)
    # A front that hardly moves is judged against the speeds that its rates could give it.
    usual = rate * lengths[lengths > 0].min()
    sizes = np.array([max(abs(values[0]), 0.1 * usual), *(10 * values[1:])])
    for _ in range(6):
        longer = solve(wave.longer())
        lengthening = _measures(longer) - values
        if not (np.abs(lengthening) > 0.2 * tolerance * sizes).any():
            break
        wave, values = longer, values + lengthening
    else:
        raise NoConvergence("its tails are too long")

    # A kink falls at another place in its cell on each grid, and so grids may agree by chance.
    smooth = wave.medium.smooth
    limit = partial(extrapolate, order=4, caution=0.5 if smooth else 2, smooth=smooth)
    by_grid, errors = [values], np.full(len(MEASURES), np.inf)
    while len(by_grid) <= _MOST_HALVINGS and (errors > tolerance * sizes).any():
        try:
            wave = solve(wave.finer())
        except NoConvergence:
            break
        by_grid.append(_measures(wave))
        if len(by_grid) > 2:
            values, errors = np.transpose([limit(each) for each in np.transpose(by_grid)])
            errors += 2 * np.abs(lengthening)
    if not errors[0] < _WORST_ERROR * sizes[0]:
        raise NoConvergence("finer cells kept changing its speed")
    return wave, values + lengthening, errors + _LEAST_ERROR * sizes


def _relaxed(start: Wave) -> Wave:
    """The wave that a start turns into, by pseudo-transient continuation on an adaptive grid."""
    medium, scales, grids = start.medium, start.medium.scales[:, None], itertools.count(1)

    def linearise(wave: Wave) -> Callable[[float], tuple[float, Wave]]:
        equation = wave.linearised()
        # A shift by more than the front's own width is not linear in the speed.
        most = 0.25 / max_norm(equation.by_speed / scales) if medium.generations else math.inf

        def implicit_step(duration: float) -> tuple[float, Wave]:
            step = _step(wave, equation, equation.by_speed, duration, most)
            size, change = max_norm(step[:-1]), _change(wave, step)
            if wave.leader:
                # The thin tail sets the speed, so it too must change gently.
                own = wave.leader.members
                tail, floor = wave.state[own], 0.1 * _FAR_TAIL * scales[own]
                size = max(size, 0.15 * float((-change[own] / (np.abs(tail) + floor)).max()))
                change[own] = np.maximum(change[own], 0.1 * np.abs(tail) - tail)
            return size, replace(wave, state=wave.state + change, speed=wave.speed + step[-1])

        return implicit_step

    def refitted(wave: Wave) -> Wave:
        if (fitted := wave.refitted()) is not wave and next(grids) > _MOST_GRIDS:
            raise NoConvergence("it did not settle to a fixed shape")
        return fitted

    found = pseudo_transient(
        linearise, start, time_scale=1 / start.natural_units[0], adapt=refitted
    )
    return _solved(found.require())


def _solved(start: Wave, *, pulled: bool = False) -> Wave:
    """Newton's method. If `pulled`, the speed is given and the height of the tail is sought."""
    duration, unknown = ENDLESS / start.natural_units[0], "tail" if pulled else "speed"

    def correction(wave: Wave) -> Array:
        equation = wave.linearised()
        column = _by_tail(wave, equation) if pulled else equation.by_speed
        return _step(wave, equation, column, duration)

    def advance(wave: Wave, step: Array) -> Wave:
        further = {unknown: getattr(wave, unknown) + step[-1]}
        return replace(wave, state=wave.state + _change(wave, step), **further)

    found = newton(
        correction,
        start,
        tolerance=_NEWTON_TOLERANCE,
        advance=advance,
        norm=lambda _, step: max_norm(step[:-1]),
        longest=0.3,
        diverged=5,
    )
    if found.failure:
        raise NoConvergence(f"Newton's method did not converge, as {found.failure}")
    return found.state


def _by_tail(wave: Wave, equation: Linearised) -> Array:
    """The residual's slope against the height of the tail beyond the last point."""
    assert wave.leader is not None
    own = wave.leader.members
    rise = abs(wave.tail) + np.abs(wave.state[own, -3:]).max() + TINY
    raised = replace(wave, tail=wave.tail + rise).linearised().residual
    slope = np.zeros_like(raised)
    slope[own] = (raised - equation.residual)[own] / rise
    return slope


def _step(
    wave: Wave, equation: Linearised, column: Array, duration: float, most: float = math.inf
) -> Array:
    """A backward Euler step under the phase condition: the scaled densities point by point, and
    last the further unknown whose slopes are `column`."""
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
        return np.append(solution[:, 0] + extra * solution[:, 1], extra)


def _change(wave: Wave, step: Array) -> Array:
    """What a step does to the state."""
    return np.asarray((step[:-1].reshape(len(wave.x), -1) * wave.medium.scales).T)


def _band(wave: Wave, equation: Linearised) -> tuple[Array, int, int]:
    """The Jacobian of the scaled densities as LAPACK factors it, and its diagonals each side."""
    count, _, offsets, points = equation.blocks.shape
    above = -equation.first * count + count - 1
    below = (offsets + equation.first) * count - 1
    band, scales = np.zeros((2 * below + above + 1, count * points), order="F"), wave.medium.scales
    for i, j in np.ndindex(count, count):
        rows = band[below + count - 1 + i - j :: count, j::count]
        rows[:offsets] = equation.blocks[i, j] * (scales[j] / scales[i])
    return band, below, above


def _is_orderly(wave: Wave) -> bool:
    """Whether the dynamics along the wave are monotone, as those of two competitors are.

    A front of such a model is stable and is the only one between its end states.
    """
    medium, count = wave.medium, len(wave.state)
    if len(medium.populations) > 2:
        return False
    if medium.responds("mobility") and (count > 1 or medium.generations):
        return False
    direction = np.sign(wave.left - wave.right)
    units = np.outer(direction / medium.scales, direction * medium.scales)
    slopes = medium.slopes(wave.state, "change") * units[..., None]
    slopes[0, range(count), range(count)] += 1 if medium.generations else np.inf
    if medium.generations and medium.is_structured:  # Survivors must not hide falling births.
        births = medium.slopes(wave.state, "gains") * units[..., None]
        slopes = np.concatenate([births, slopes - births])
    return bool(direction.all() and slopes.min() > -NEGLIGIBLE_RATE * wave.natural_units[0])


def _is_stable(wave: Wave) -> bool:
    """Whether every disturbance but a shift dies out."""
    from scipy.sparse import dia_array

    if _is_orderly(wave):
        return True
    band, below, above = _band(wave, wave.linearised())
    size, kept = band.shape[1], np.ones(wave.state.shape, dtype=bool)
    if wave.leader is not None:
        # Far out the tail magnifies rounding error into eigenvalues that are not there.
        own = wave.leader.members
        kept[own] = wave.state[own] > _FAR_TAIL * wave.medium.scales[own, None]
    if size > _MOST_EIGENVALUES:
        raise NoConvergence("it has too many points for its stability to be judged")
    matrix = dia_array((band[below:], np.arange(above, -below - 1, -1)), (size, size)).toarray()
    values = np.linalg.eigvals(matrix[np.ix_(*[kept.T.ravel()] * 2)])
    values = np.delete(values, np.abs(values).argmin())
    growth = np.abs(1 + values) - 1 if wave.medium.generations else values.real
    return bool(growth.max() < _UNSTABLE * wave.natural_units[0])


def _measures(wave: Wave) -> Array:
    """The MEASURES, with NaN where there is none."""
    share, by_frequency = _progress(wave)
    if not by_frequency:
        return np.array([wave.speed, math.nan, math.nan, math.nan])
    left, right = (wave.medium.densities(end) > 0 for end in (wave.left, wave.right))
    overlap = math.nan
    if left.sum() == right.sum() == 1 and not (left & right).any():
        starts, ends = (
            level_crossings(wave.x, share, v) for v in (1 - OVERLAP_SHARE, OVERLAP_SHARE)
        )
        overlap = ends[-1] - starts[0]
    hybrids = wave.medium.hybrid_share(wave.x, wave.state, _centre(wave))
    return np.array([wave.speed, _width(wave.x, share), overlap, hybrids])


def _centre(wave: Wave) -> float:
    """Where it is half way between its end states."""
    return float(level_crossings(wave.x, _progress(wave)[0], 0.5)[-1])


def _progress(wave: Wave) -> tuple[Array, bool]:
    """From 1 on the left to 0 on the right, and whether that is so in the model's own units.

    If one species is vastly the denser, the frequency changes beyond the end of its tail. Each is
    then counted in units of its own level.
    """
    parts = [wave.medium.densities(part) for part in (wave.state, wave.left, wave.right)]
    share = _share(*parts)
    if share.min() < OVERLAP_SHARE < 1 - OVERLAP_SHARE < share.max():
        return share, True
    return _share(*((part.T / np.maximum(*parts[1:])).T for part in parts)), False


def _share(densities: Array, left: Array, right: Array) -> Array:
    """The way from the right to the left state: by frequency if that changes, or by density."""
    total = densities.sum(axis=0)
    if len(densities) == 2 and left.any() and right.any():
        high, low = left[0] / left.sum(), right[0] / right.sum()
        if abs(high - low) > _SAME_FREQUENCY:
            return np.asarray((densities[0] / np.maximum(total, TINY) - low) / (high - low))
    return np.asarray((total - right.sum()) / (left.sum() - right.sum()))


def _width(x: Array, values: Array) -> float:
    """One over the steepest slope."""
    from scipy.interpolate import make_interp_spline

    steepest = int(np.abs(np.diff(values) / np.diff(x)).argmax())
    near = slice(max(0, steepest - 12), steepest + 14)
    places = np.linspace(x[max(0, steepest - 1)], x[min(len(x) - 1, steepest + 2)], 1201)
    return float(1 / np.abs(make_interp_spline(x[near], values[near], 5)(places, 1)).max())


def level_crossings(x: Array, values: Array, level: float) -> Array:
    """Where the values pass a level, by a cubic through four points around each place."""
    found = []
    for before in np.flatnonzero((values[1:] > level) != (values[:-1] > level)):
        near, cell = slice(max(0, before - 1), before + 3), x[before + 1] - x[before]
        offsets = (x[near] - x[before]) / cell
        curve = np.linalg.solve(np.vander(offsets), values[near] - level)
        parts = np.linspace(0, 1, 513)
        heights = np.polyval(curve, parts) * np.sign(values[before + 1] - values[before])
        found.append(x[before] + cell * np.interp(0, np.maximum.accumulate(heights), parts))
    return np.array(found)
