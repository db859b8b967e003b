"""Does this pattern last? The steady state next to it, and how disturbances of that grow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from spatialri.analysis.patterns.answer import SteadyPattern
from spatialri.analysis.patterns.newton import NEARBY, NoConvergence, distance, solve
from spatialri.analysis.patterns.refinement import Reading, Refinement, cells_in_words, refined
from spatialri.analysis.patterns.scheme import BOUNDLESS, scales_of
from spatialri.analysis.patterns.source import Source, as_dataset, measured, source_of
from spatialri.analysis.patterns.spectrum import SYMMETRIES
from spatialri.errors import SimulationError, warn
from spatialri.model.parameters import as_number, as_whole
from spatialri.runs.progress import Progress


def steady(
    model: Any,
    space: Any = None,
    initial: Any = None,
    *,
    start: Any = None,
    eigenvalues: int = 4,
    within: float = NEARBY,
    refine: bool = True,
    progress: Progress = None,
    **run: Any,
) -> SteadyPattern:
    """The steady pattern at the end of a run, and whether it lasts.

    The arguments are those of `simulate`, or a result in place of them. `start`, a result or an
    array (variable, [y,] x), replaces the run. A steady state counts as the pattern asked about
    if no density differs by more than `within` of its peak; 1 accepts any. Without `refine` the
    answer is for this grid alone, and its error is only that of rounding.
    """
    count = as_whole("eigenvalues", eigenvalues, low=1, high=50)
    within = as_number("within", within, positive=True)
    return judge(source_of(model, space, initial, start, run, progress), count, within, refine)


def judge(source: Source, count: int, within: float, refine: bool) -> SteadyPattern:
    own = reading_of(source, count, within)
    kept = np.where(own.state.any(axis=(1, 2), keepdims=True), source.state, 0.0)
    start = np.where(source.state > source.lost, source.state, kept)
    gap = distance(own.state, start, len(source.scheme.system.species))
    if own.kind == "transient":
        return _transient(source, own, "it travels")
    if gap > within:
        other = _answer(source, own, Refinement([own]), gap)
        return replace(_transient(source, own, "another state"), other=other, distance=gap)
    found = refined(own) if refine else Refinement([own])
    answer = _answer(source, own, found, gap)
    if answer.grid_matters:
        warn(
            f"The grid of {cells_in_words(source.scheme.landscape.cells)} is too coarse for this "
            "pattern: a grid holds a narrow front by itself, so a run on it can mislead. The "
            "verdict is from finer grids."
        )
    return answer


def reading_of(source: Source, count: int, within: float) -> Reading:
    try:
        return Reading.of(solve(source.scheme, source.state, within, source.lost), count)
    except NoConvergence as error:
        raise SimulationError(
            f"Newton's method found no steady pattern from {source.origin}: {error}. Densities "
            f"there still change by up to {_speed(source):.2g} of their peak per "
            f"{'generation' if source.scheme.generations else 'unit of time'}. Run for longer "
            "(run.until) if it has yet to settle. A travelling front (see `spatialri front`), a "
            "shrinking patch or a cycle never does."
        ) from None


def _speed(source: Source) -> float:
    change = np.abs(source.scheme.change(source.state)).max(axis=(1, 2))
    present = (source.state > source.lost).any(axis=(1, 2))
    return float((change / scales_of(source.state))[present].max(initial=0.0))


def _transient(source: Source, own: Reading, reason: str) -> SteadyPattern:
    speed = _speed(source)
    return SteadyPattern(
        kind="transient",
        pattern=measured(source.scheme, source.state),
        state=source.state,
        origin=source.origin,
        reason=reason,
        drift=speed,
        grids=((own.scheme.landscape.cells, None),),
    )


def _answer(source: Source, own: Reading, found: Refinement, gap: float) -> SteadyPattern:
    best, kind, error = found.best, found.kind, found.error
    mode, scheme = best.mode, source.scheme
    grids = tuple(
        (each.scheme.landscape.cells, each.mode.rate if each.mode.resolved else None)
        for each in found.readings
    )
    if found.vanishes:
        held = _transient(source, own, "the grid holds it")
        return replace(held, grids=grids, grid_matters=True, drift=None)
    known, drifts = found.known, found.drift_error <= 0.5 * best.drift
    growth = abs(mode.rate) if known else found.bound
    drift = best.drift if drifts or not best.drift else best.drift + found.drift_error
    speed = max(growth, drift)
    neutral = [each.kind for each in own.modes if each.kind in SYMMETRIES]
    shift = abs(own.mode.rate - mode.rate) - own.mode.rounding - mode.rounding
    names = list(scheme.system.names)
    answer = SteadyPattern(
        kind=kind,
        pattern=measured(scheme, own.state),
        state=own.state,
        origin=source.origin,
        reason=mode.kind if mode.invader is None else f"invasion by {names[mode.invader]}",
        rate=mode.rate if known else None,
        error=error if known else found.bound,
        time_scale=None if kind == "neutral" else 1 / speed,
        time_scale_is_bound=not (known if growth >= drift else drifts) and kind != "neutral",
        period=mode.period if known else None,
        drift=best.drift,
        drift_error=found.drift_error,
        distance=gap,
        eigenvalues=np.array([each.eigenvalue for each in own.modes]),
        eigenvalue_kinds=tuple(each.kind for each in own.modes),
        rounding=np.array([each.rounding for each in own.modes]),
        disturbance=as_dataset(scheme, own.mode.shape.real),
        neutral=tuple(dict.fromkeys(neutral)),
        grids=grids,
        grid_matters=own.kind != kind or shift > max(abs(mode.rate), best.drift),
    )
    if best.at_once or mode.rate >= BOUNDLESS:
        blank: dict[str, Any] = dict.fromkeys(("rate", "error", "time_scale", "period"))
        blank |= {
            "eigenvalues": np.zeros(0, complex),
            "eigenvalue_kinds": (),
            "rounding": np.zeros(0),
        }
        return replace(answer, **blank, grids=(), time_scale_is_bound=False)
    return answer
