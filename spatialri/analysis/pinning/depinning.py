"""`pinning`: where a landscape pins a front, and the values of a parameter at which it depins.

The pinned state is followed by pseudo-arclength continuation to a fold on either side, or until it
loses its stability or leaves. Richardson extrapolation over two or three grids gives the errors.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from spatialri.analysis.fronts.homogeneous import Species, species_numbers
from spatialri.analysis.fronts.speed import front
from spatialri.analysis.inputs import OpenRange, Vary, open_range
from spatialri.analysis.patterns.branch import Family, Path, path_from, paths_on_other_grid
from spatialri.analysis.patterns.results import LAYER, as_dataset
from spatialri.analysis.patterns.steady_states import refined_size
from spatialri.analysis.pinning import results
from spatialri.analysis.pinning.pinned_state import (
    FrontState,
    Places,
    come_to_rest,
    natural_length,
    on_finer_grids,
    places_in,
)
from spatialri.analysis.pinning.results import PINNED, Depinning, Pinning, PinningRange
from spatialri.engine.discretisations.discretisation import Discretisation, Regrid
from spatialri.errors import InputError, SimulationError, quote, warn
from spatialri.model import features
from spatialri.model.features import Support
from spatialri.model.model import Model
from spatialri.numerics import Array
from spatialri.numerics.bracketing import bisect
from spatialri.numerics.richardson import Estimate, extrapolate, refine
from spatialri.scenario import Scenario, as_scenario
from spatialri.space.landscape import Landscape
from spatialri.space.layout import lay_out

PINNING = Support(
    "pinning",
    (*features.BASIC, *features.LIFE_CYCLES, features.HYBRIDS),
    refuses={
        **dict.fromkeys(
            (features.TIME_DEPENDENCE, features.TIME_DEPENDENT_MOVEMENT),
            "No front is then steady. Set the parameter that varies to one value, or follow the "
            "model over time with `spatialri run` (sr.simulate).",
        ),
        features.TRAITS: "Whether a front is held depends on the mean traits of the few that "
        "stray beyond it, which Newton's method cannot resolve. Follow it with `spatialri run` "
        "(sr.simulate), or put a number in the trait's place.",
    },
    leaves_out={
        **dict.fromkeys(features.NOISE, results.NOISE_LEFT_OUT),
        features.EVENTS: features.EVENTS.left_out,
    },
)

_STAGES = (0.5, 2, 8, 32)
"""How far the search goes in turn, in multiples of the parameter's value."""
_INSIDE = 1e-3
"""The search stops this share short of the end of the values that a parameter may take."""
_PRECISION = 1e-4
"""The relative error aimed at, in a depinning point and in a free speed."""
_CHEAP, _MANY_CELLS = 20_000, 1_000_000


def pinning(
    model: Model | Scenario | str,
    space: Landscape | None = None,
    initial: Any = None,
    *,
    vary: Vary = None,
    between: tuple[float, float] | None = None,
    species: Species = None,
    **run: Any,
) -> Pinning:
    """Whether and where the front of a scenario's initial state comes to rest.

    Args:
        model, space, initial: As for `simulate`. The initial state must have a front.
        vary: Also find where the front depins, as one parameter goes each way from its value:
            {"b": (0.1, 2)}, or "b" to search up to 32 times its value.
        between: The older spelling of the range in `vary`.
        species: The pair that meets, by name or by number from 1, or one species at the edge of
            its range. By default the first two.
        **run: Keys of a scenario's [run] table. `until` lengthens the runs that follow a slow
            front, and `seed` sets a random start.

    Returns:
        The front's fate as `kind`; its `positions`, in the landscape's coordinates; and with
        `vary`, the depinning points `hold.lower` and `hold.upper`.
    """
    from spatialri.engine.simulation import starting_state

    scenario = as_scenario(model, space, initial, None, run)
    if math.prod(scenario.space.cells) < 2 or scenario.run.well_mixed:
        raise InputError(
            "Pinning is a property of a landscape, and this scenario is well mixed. Give it a "
            "[space]. For a front on even ground use `spatialri front` (sr.front)."
        )
    system = lay_out(scenario.model, scenario.space)
    left_out = PINNING.require(system, scenario)
    grid, until = Discretisation.of(system), scenario.run.duration
    chosen = species_numbers(scenario.model.species, species)
    varied = vary is not None or between is not None
    search = _Search(grid, chosen, open_range(vary, None, between)) if varied else None
    single = replace(scenario, run=replace(scenario.run, replicates=1))
    start = starting_state(single, system)[0]
    if not len(places_in(grid, start, chosen)):
        raise InputError(
            "The initial state has no front. Start from a contact or a patch, as with "
            "--set initial.kind=contact."
        )
    if not natural_length(grid, start, chosen):
        raise InputError("Nothing moves, so every range stays as it starts. Give a mobility.")
    rests = on_finer_grids(come_to_rest(grid, start, chosen, until), start, until)
    answer = _answer(rests, (*left_out, *_remarks_on_habitat(grid)))
    if search is None:
        return answer
    if rests[-1].kind != PINNED:
        rests = search.pinned_elsewhere(start, until)
    return replace(answer, vary=search.key, hold=search.range_of(rests) if rests else None)


def _remarks_on_habitat(grid: Discretisation) -> list[str]:
    remarks, space = [], grid.landscape
    if (count := len(np.unique(grid.pieces[space.mask]))) > 1:
        remarks.append(results.IN_PIECES.format(count))
    if isinstance(space.habitat, str) and space.mask.size < _MANY_CELLS:
        finer = Regrid(Regrid(space).landscape()).landscape().mask
        blocks = finer.reshape(space.plane[0], -1, space.plane[1], finer.shape[1] // space.plane[1])
        if (blocks != space.mask[:, None, :, None]).any():
            remarks.append(results.CUT_CELLS)
    return remarks


def _answer(rests: list[FrontState], remarks: tuple[str, ...]) -> Pinning:
    own, coarse, best = rests[0], *rests[-2:]
    kind, names = best.kind, own.grid.system.model.species
    # Every grid pins a little, which is not worth a warning if the front is free anyway.
    trace = kind == results.NEUTRAL and own.stability and own.rate > -own.stability.limit
    if len(rests) > 2 and not trace and PINNED in (own.kind, kind):
        kind = PINNED if kind == PINNED else results.GRID
        warn(results.TOO_COARSE.format(own.cells, coarse.cells))
    found: dict[str, Any] = {}
    if best.kind in (PINNED, results.CYCLING):
        found["positions"], found["position_errors"] = _positions(coarse, best)
    if best.kind == PINNED:
        rounding = best.stability.mode.rounding if best.stability else 0.0
        found["rate"] = extrapolate([Estimate(rest.rate, rounding) for rest in (coarse, best)])
    if best.kind == results.SLOW and math.isfinite(best.speed + coarse.speed):
        found["drift"] = extrapolate([coarse.speed, best.speed], order=math.inf)
    return Pinning(
        kind=kind,
        on_fine_grids=best.kind,
        species=tuple(names[index] for index in own.chosen),
        winners=tuple(names[index] for index in best.winners),
        pattern=as_dataset(best.grid, best.state),
        outline=best.places.points,
        last_seen=best.places.middles,
        track=_table(next(rest.track for rest in rests[::-1] if rest.track), "time"),
        grids=tuple((rest.grid.landscape.cells, rest.kind) for rest in rests),
        remarks=remarks,
        **found,
    )


def _positions(coarse: FrontState, fine: FrontState) -> tuple[Array, Array]:
    middles = fine.places.middles
    nearest = np.linalg.norm(middles[:, None] - coarse.places.middles, axis=-1).argmin(axis=1)
    pairs = zip(coarse.places.middles[nearest].flat, middles.flat, strict=True)
    limits, errors = np.transpose([extrapolate(pair) for pair in pairs]).reshape(2, *middles.shape)
    # Reading a place off between two cell centres has an error of its own.
    reading = 0.2 * fine.places.steepest**2 * np.array(fine.grid.landscape.steps)
    return limits, errors + reading + (fine.sway if fine.kind == results.CYCLING else 0.0)


def _table(steps: list[tuple[float, Places]], over: str) -> xr.DataArray:
    """The middle of each front, in the column where it was last, and NaN where there are fewer."""
    axes = list("xy"[: steps[0][1].middles.shape[1]])
    table = np.full((len(steps), max(len(places) for _, places in steps), len(axes)), np.nan)
    last = np.full(table.shape[1:], np.nan)
    for row, (_, places) in zip(table, steps, strict=True):
        gaps = np.linalg.norm(places.middles[:, None] - last, axis=-1)
        unused = 1 + np.nansum(gaps)  # A column of its own is a front's last resort.
        columns = linear_sum_assignment(np.nan_to_num(gaps, nan=unused))[1]
        row[columns] = last[columns] = places.middles
    coordinates = {over: [at for at, _ in steps], "axis": axes}
    return xr.DataArray(table, coordinates, (over, "front", "axis"), name="position")


class _Search:
    """The search for the depinning points in one parameter. Making it checks the range."""

    def __init__(self, grid: Discretisation, chosen: list[int], varied: OpenRange) -> None:
        key, low, high = varied
        if key.startswith("space.") and not key.startswith(LAYER):
            raise InputError(f"Vary a parameter of the model, or {LAYER}NAME, not {key}.")
        self.chosen, self.key, self.family = chosen, key, Family(grid, key)
        self.value = self.family.value
        self.bounds = []
        """Below and above: where the search ends, and whether that was given."""
        for side, end, bound in zip((-1, 1), (low, high), _allowed(grid, key), strict=True):
            if end is not None:
                if side * (end - self.value) < 0:
                    raise InputError(
                        f"The search needs a lower and a higher value on either side of {key} = "
                        f"{self.value:g}, not {quote([low, high])}."
                    )
                self.family(end)
            inside = bound + _INSIDE * (self.value - bound) if math.isfinite(bound) else bound
            self.bounds.append((inside, False) if end is None else (end, True))

    def pinned_elsewhere(self, start: Array, until: float) -> list[FrontState]:
        """Try values nearer to a standstill, at which the front still travels to the place."""
        if (still := self._standstill()) is not None:
            for share in (1 / 4, 1 / 32, 0):
                grid = self.family(self.value * share + still * (1 - share))
                own = come_to_rest(grid, start, self.chosen, until)
                rests = on_finer_grids(own, start, until) if own.kind == PINNED else [own]
                if rests[-1].kind == PINNED:
                    return rests
        return []

    def range_of(self, rests: list[FrontState]) -> PinningRange:
        """The depinning points, sought from the coarser of the two grids that agree."""
        rest, is_own_grid = rests[-2], len(rests) == 2
        (lower, down), (upper, up) = (self._limit(rest, b, is_own_grid) for b in self.bounds)
        way = [*down[::-1], *up] or [(Family(rest.grid, self.key).value, rest.places)]
        return PinningRange(lower, upper, _table(way, "value"))

    def _limit(
        self, rest: FrontState, bound: tuple[float, bool], is_own_grid: bool
    ) -> tuple[Depinning, list[tuple[float, Places]]]:
        """The depinning point on one side, and the places of the front on the way there."""
        family = Family(rest.grid, self.key)
        first, start, end = Path([]), (family.value, rest.state), family.value
        for end in _stages(family.value, *bound):
            more = self._follow(family, *start, end)
            first = more._replace(points=first.points + more.points)
            if first.lost_at:
                break
            start = first.points[-1].value, first.points[-1].state

        def limit(paths: list[Path]) -> Estimate:
            return extrapolate([path.lost_at for path in paths if path.lost_at])

        def enough(paths: list[Path]) -> bool:
            (value, error), grid = limit(paths), paths[-1].points[0].discretisation
            return error <= _PRECISION * abs(value) or refined_size(grid) > _CHEAP

        paths, depinning = [first], Depinning(None, None, end)
        if first.lost_at:
            paths, _ = refine(first, lambda last: self._on_finer_grid(last, end), enough, 2)
            best, own = limit(paths), first.lost_at.value if is_own_grid else None
            reason = first.reason if first.reason in ("fold", "instability") else "leaves"
            speed = self._free_speed_within(family, best) or (None, None)
            depinning = Depinning(*best, end, reason, own, *speed)
        way = first.points
        for points in (path.points for path in paths[1:]):
            way = [p for p in way if (points[0].value - p.value) * (end - family.value) > 0]
            way += points
        places = [(p.value, places_in(p.discretisation, p.state, self.chosen)) for p in way]
        return depinning, places

    def _follow(self, family: Family, value: float, state: Array, end: float) -> Path:
        """The branch of a pinned front, as far as it has a front."""
        path = path_from(family, value, state, end, "stable")
        for count, (last, point) in enumerate(itertools.pairwise(path.points), 1):
            if len(places_in(point.discretisation, point.state, self.chosen)):
                continue
            # The state goes on, but its front has left the landscape or faded. Halve that step.
            if (gap := abs(point.value - last.value)) > _PRECISION * max(abs(last.value), 0.1):
                middle = (last.value + point.value) / 2
                more = self._follow(family, last.value, last.state, middle)
                if not more.lost_at:
                    more = self._follow(family, middle, more.points[-1].state, point.value)
                if more.lost_at:
                    return more._replace(points=path.points[:count] + more.points)
            return Path(path.points[:count], Estimate(point.value, gap), "leaves")
        return path

    def _on_finer_grid(self, path: Path, end: float) -> Path:
        """Follow the last stretch again, from further back if the front is lost there already."""
        points = path.points
        gaps = np.abs([point.value - points[-1].value for point in points])
        starts = [points[np.flatnonzero(gaps >= share * gaps[0])[-1]] for share in (0.08, 0.3, 1.0)]
        for finer in paths_on_other_grid(starts, self.key, partial(self._follow, end=end)):
            if finer.lost_at and finer.points[0].mode.rate < 0:
                return finer
        raise SimulationError(
            f"On this grid the front is let go at {self.key} = {points[-1].value:.5g}, but that "
            f"could not be confirmed on cells half as wide, going back as far as "
            f"{points[0].value:.5g}. Use more cells, or start from the middle of the range that is "
            "held."
        )

    def _free_speed(self, grid: Discretisation) -> Estimate | None:
        """Of the front on open ground, if it is a single one with a steady speed."""
        scenario, species = _open_ground(grid), [index + 1 for index in self.chosen]
        try:
            found = front(scenario, species=species, tolerance=_PRECISION)
        except (InputError, SimulationError):
            return None
        return None if found.speed is None else Estimate(found.speed, found.speed_error or 0.0)

    def _free_speed_within(self, family: Family, limit: Estimate) -> Estimate | None:
        """At a depinning point, with the error that the doubt about that point adds."""
        nearer = limit.value + math.copysign(limit.error, family.value - limit.value)
        speed, other = self._free_speed(family(limit.value)), self._free_speed(family(nearer))
        return Estimate(speed.value, speed.error_of(other.value)) if speed and other else None

    def _standstill(self) -> float | None:
        """The nearest value at which the free front stands still."""

        @cache
        def heading(value: float) -> float:
            speed = self._free_speed(self.family(value))
            return float(np.sign(speed.value)) if speed else 0.0

        ways = ([self.value, *_stages(self.value, *bound)[:2]] for bound in self.bounds)
        steps = [step for way in ways for step in itertools.pairwise(way)]
        steps.sort(key=lambda step: abs(step[0] - self.value))
        if not (turn := next((s for s in steps if heading(s[0]) * heading(s[1]) < 0), None)):
            return None
        return bisect(lambda value: heading(value) != heading(turn[0]), *turn, halvings=12).middle


def _allowed(grid: Discretisation, key: str) -> tuple[float, float]:
    """The range of values that a parameter may take."""
    if key.startswith(LAYER):
        return -math.inf, math.inf
    term, name, _ = grid.system.model.find_parameter(key)
    parameter = next(one for one in grid.system.model.terms if one.name == term).parameters[name]
    return parameter.low, parameter.high


def _stages(value: float, bound: float, given: bool) -> list[float]:
    """Ever further values on the way to a bound."""
    if given:
        return [bound] * (bound != value)
    steps = [max(abs(value), 0.1) * stage for stage in _STAGES]
    ends = [value + math.copysign(s, bound - value) for s in steps if s < abs(bound - value)]
    return ends + [bound] * (len(ends) < len(steps) and bound != value)


def _open_ground(grid: Discretisation) -> Scenario:
    """The model on ground that is everywhere like the most ordinary cell of its landscape."""
    landscape, system = grid.landscape, grid.system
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
