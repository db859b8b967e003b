"""Figures of a sweep: phase diagrams, extinction risk and further measures.

The points lie in strips along one key, in cells over two, or as dots if they are a sample.
"""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, overload

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from spatialri.errors import InputError, choose
from spatialri.model.census import HYBRID, Census
from spatialri.model.parameters import as_list, species_index
from spatialri.numerics import Array
from spatialri.plotting.analyses.sweep_cells import (
    CROSS,
    HATCH,
    OUTLINE,
    Marked,
    SweepCells,
    is_numeric,
    value_label,
)
from spatialri.plotting.core.colours import FIELD, NEUTRAL, Colour, Style, shade, species_colour
from spatialri.plotting.core.layout import (
    Legend,
    Row,
    Sheet,
    as_written,
    colour_bar,
    make_sheet,
    prepare_axes,
    set_title,
)
from spatialri.plotting.core.output import on_screen
from spatialri.plotting.core.public import documented
from spatialri.plotting.runs.frames import spread
from spatialri.runs.outcomes import CAUSES, Outcome
from spatialri.sweeps.job import LOST_BY, SIDES, genetic_measures
from spatialri.sweeps.results import (
    UNDECIDED,
    Thresholds,
    differences,
    differing,
    kinds_of_difference,
    labels,
    moment,
    sides_in,
    traits_in,
    undecided,
)
from spatialri.sweeps.table import FAILED, PointOutcomes
from spatialri.wording import listed

_SIDE_COLOURS = {"spatial": FIELD, "well_mixed": NEUTRAL}
_MOST_CURVES, _MOST_DOTS, _MOST_TRAIT_ROWS = 5, 60, 4
_DIFFERENCE = "difference"
_TITLES = {**SIDES, _DIFFERENCE: "Difference"}
_DIFFERENCE_COLOURS = ("0.88", "#D1495B", "#F5C6CB", "#8C6D46", "#F0E442", "#332288", "#88CCEE")
_CAUSE_SHADES = (-0.45, 0.55, 0.0)
"""Of a lost species' colour, for each of CAUSES."""

# For several survivors, since a blend of their own colours would pass for another outcome.
_GROUP_COLOURS = ("#117733", "#882255", "#88CCEE", "#999933", "#332288", "#44AA99")
_ROUNDING = 1e-9
_WHITE, _DPI = to_rgb("white"), 130
_SWEEP = "What `sr.sweep` or `sr.open_sweep` returns."


@overload
def phase_diagram(sweep: xr.Dataset | Thresholds, ax: None = None) -> Figure: ...
@overload
def phase_diagram(sweep: xr.Dataset | Thresholds, ax: Axes) -> Axes: ...
@documented(
    "What `sr.sweep`, `sr.open_sweep` or `sr.sweeps.threshold` returns.",
    part="the outcome in space, or else the well-mixed one",
)
def phase_diagram(sweep: xr.Dataset | Thresholds, ax: Axes | None = None) -> Figure | Axes:
    """One page: the outcome in space and well mixed, over the first one or two keys of a sweep.

    A third key with up to four values gives a row for each. For a diagram over other keys, fix
    the first ones: `sweep.sel(b=0.4)`.
    """
    points = sweep.points if isinstance(sweep, Thresholds) else sweep
    if ax is None:
        return on_screen(phase_sheet(points))
    return outcome_map(points, ax, side=_panels(SweepCells(points).sweep)[0])


def phase_sheet(sweep: xr.Dataset) -> Figure:
    cells = SweepCells(sweep)
    panels, layers, palette = _panels(cells.sweep), cells.layers(), _colours(sweep)
    legend, what = _legend([*layers.values()], panels, palette), "The outcome at"
    if sweep.attrs["replicates"] > 1:
        what = f"Each {'dot' if cells.scattered else 'cell'} is shared among the outcomes at"
    if len(cells.keys) == 2:
        row = Row(0.4 + 3.3 * len(layers), legend, len(panels), len(layers))
        cells.remarks = [words for words in cells.remarks if words not in layers]
        figure, (axes,), _ = _sheet(cells, [row], 0.4 + 3.6 * len(panels), what)
        for ax, (words, panel) in zip(axes, itertools.product(layers, panels), strict=True):
            _draw(ax, layers[words], panel, palette)
            set_title(ax, _TITLES[panel] + f", {words}" * bool(words))
            ax.label_outer()
        return figure
    names = cells.sweep["species"].to_numpy().tolist()
    lines = [({"color": species_colour(i)}, name) for i, name in enumerate(names)]
    lines_legend: Legend = [*lines, *_side_legend(cells, sides_in(cells.sweep), coloured=False)]
    rows = [Row(0.75 * len(panels), legend, lines=len(panels)), Row(2.8, lines_legend)]
    figure, (strips, (below,)), _ = _sheet(cells, rows, 7.5, what)
    for ax, panel in zip(strips, panels, strict=True):
        _draw(ax, cells, panel, palette)
        ax.set_ylabel(_TITLES[panel], rotation=0, ha="right", va="center")
        ax.set_xlabel("")
        ax.tick_params(labelbottom=False, which="both")
    _draw_densities(below, cells)
    _align([*strips, below], figure)
    return figure


@documented(_SWEEP)
def outcome_map(sweep: xr.Dataset, ax: Axes | None = None, *, side: str = "spatial") -> Axes:
    """One panel of a sweep's phase diagram.

    Args:
        side: "spatial", "well_mixed", or the "difference" between them.
    """
    cells = SweepCells(sweep)
    side, palette = choose("side", side, _panels(sweep)), _colours(sweep)
    ax = prepare_axes(ax, _legend([cells], [side], palette), (4.8, 4.0))
    _draw(ax, cells, side, palette)
    set_title(ax, _TITLES[side])
    return ax


def _sheet(cells: SweepCells, rows: list[Row], width: float, what: str) -> Sheet:
    count = int(cells.sweep.attrs["replicates"])
    remarks = [f"{what} {moment(cells.sweep)}", *[f"{count:,} replicates"] * (count > 1)]
    note = ", ".join([*remarks, *cells.remarks])
    return make_sheet(cells.sweep.attrs["title"], note, rows, width, _DPI)


def _align(axes: list[Axes], figure: Figure) -> None:
    """The layout engine lines up only the axes of one row."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    boxes = [ax.get_position() for ax in axes]
    left, right = max(box.x0 for box in boxes), min(box.x1 for box in boxes)
    for ax, box in zip(axes, boxes, strict=True):
        ax.set_position((left, box.y0, right - left, box.height))


def _panels(sweep: xr.Dataset) -> list[str]:
    return [*sides_in(sweep), *[_DIFFERENCE] * ("agree" in sweep)]


def _colours(sweep: xr.Dataset) -> dict[str, Colour]:
    """A colour for every outcome and difference, the same in each panel."""
    species = sweep["species"].to_numpy().tolist()
    alone = (Outcome.of("exclusion", row, species) for row in np.eye(len(species)))
    seen = {end for side in sides_in(sweep) for end in PointOutcomes.of(sweep, side).outcomes}
    groups = sorted(end for end in seen if end.lost and len(end.left) > 1)
    further = map(species_colour, itertools.count(len(species) + 10))
    spare = itertools.chain(map(to_rgb, _GROUP_COLOURS), further)
    return {
        "fused": to_rgb("#2A9461"),
        "mixed": to_rgb("#A6DBBD"),
        "segregated": shade(FIELD, 0.15),
        **{end.label: next(spare) for end in groups},
        **{end.label: shade(species_colour(i), 0.2) for i, end in enumerate(alone)},
        "extinction": shade(NEUTRAL, 0.15),
        **dict(zip(kinds_of_difference(sweep), map(to_rgb, _DIFFERENCE_COLOURS), strict=True)),
    }


def _marks(cells: SweepCells, panel: str) -> tuple[NDArray[np.str_], Marked, Marked, Marked]:
    """Each point's words, and if it is unsettled, undecided or failed. With noise, none settles."""
    sweep = cells.sweep
    if panel == _DIFFERENCE:
        words, marks = differences(sweep), (sweep["settled"], sweep["error"] != "")
    else:
        words = labels(sweep, panel)
        marks = sweep[f"{panel}_settled"], sweep[f"{panel}_outcome"] == FAILED
    words, (settled, failed) = cells.flat(words), map(cells.flat, marks)
    # A difference has been tested against chance, and a divided dot has no room for a ring.
    unmarked = panel == _DIFFERENCE or cells.scattered
    split = np.zeros_like(failed) if unmarked else undecided(sweep, panel).ravel()
    return words, ~(settled | failed | (words == "") | bool(sweep.attrs["noisy"])), split, failed


def _shares(sweep: xr.Dataset, side: str) -> dict[str, Array]:
    """The share of each point's replicates that end in each way, by its label."""
    ends = PointOutcomes.of(sweep, side)
    shares = ends.counts.T / ends.codes.shape[1]
    pairs = zip(ends.outcomes, shares, strict=True)
    return {end.label: share for end, share in pairs if end.left or end.lost}


def _draw(ax: Axes, cells: SweepCells, panel: str, palette: dict[str, Colour]) -> None:
    words, unsettled, split, failed = _marks(cells, panel)
    cells.paint(ax, _coloured(words, palette), unsettled | split, failed)
    if panel != _DIFFERENCE and "replicate" in cells.sweep.dims:
        shares = _shares(cells.sweep, panel)
        if names := [name for name in palette if name in shares]:
            table = np.transpose([shares[name] for name in names])
            cells.paint_shares(ax, [palette[name] for name in names], table)
    if "agree" in cells.sweep and len(cells.keys) == 2:
        cells.outline(ax, cells.flat(differing(cells.sweep)))


def _coloured(words: NDArray[Any], palette: dict[str, Colour]) -> Array:
    colours = np.tile(_WHITE, (len(words), 1))
    for name, colour in palette.items():
        colours[words == name] = colour
    return colours


def _legend(layers: list[SweepCells], panels: list[str], palette: dict[str, Colour]) -> Legend:
    cells, parts = layers[0], list(itertools.product(layers, panels))
    marks = [_marks(layer, panel) for layer, panel in parts]
    words, unsettled, split, failed = (np.concatenate(part) for part in zip(*marks, strict=True))
    drawn = set(words).union(*(_shares(layer.sweep, p) for layer, p in parts if p != _DIFFERENCE))
    shown = {name: colour for name, colour in palette.items() if name in drawn}
    legend: Legend = [(Patch(color=colour), name) for name, colour in shown.items()]
    outlined = len(cells.keys) == 2 and not cells.scattered and "agree" in cells.sweep
    if outlined and any(differing(layer.sweep).any() for layer in layers):
        legend.append((OUTLINE, "edge of the difference"))
    doubts = ["not settled"] * bool(unsettled.any()) + [UNDECIDED] * bool(split.any())
    if doubts:
        ring = {"marker": "o", "linestyle": "", "color": NEUTRAL, "markerfacecolor": "white"}
        legend.append((ring if cells.scattered else Patch(**HATCH), ", or ".join(doubts)))
    return [*legend, (CROSS, FAILED)] if failed.any() else legend


def _draw_densities(ax: Axes, cells: SweepCells) -> None:
    for side in sides_in(cells.sweep):
        for index in range(cells.sweep.sizes["species"]):
            values = cells.flat(cells.sweep[f"{side}_mean_density"].isel(species=index))
            style = _curve_style(cells, side, species_colour(index))
            if not index:  # Or a second species with the same density would hide it.
                style |= {"linewidth": 3.2, "markersize": style["markersize"] + 2.5}
            ax.plot(cells.places(0), values, **style)
    ax.set_ylabel("mean density")
    cells.label(ax)


@documented("What `sr.sweep` or `sr.open_sweep` returns, with replicates.")
def extinction_risk(sweep: xr.Dataset, ax: Axes | None = None, *, side: str | None = None) -> Axes:
    """The chance of losing a species along a sweep's first key, with its 95% Wilson interval.

    A second key gives up to five curves.

    Args:
        side: "spatial" or "well_mixed". By default both are drawn.
    """
    cells = SweepCells(sweep)
    if sweep.attrs["replicates"] < 2:
        raise InputError("Extinction risk needs a sweep with replicates, such as replicates=200.")
    sides = sides_in(sweep) if side is None else [choose("side", side, sides_in(sweep))]
    ax = prepare_axes(ax, _risk_legend(cells, sides))
    _draw_risk(ax, cells, sides)
    return ax


def risk_sheet(sweep: xr.Dataset) -> Figure:
    cells, sides = SweepCells(sweep), sides_in(sweep)
    groups = [sides] if len(cells.keys) == 1 else [[side] for side in sides]
    row = Row(3.8, _risk_legend(cells, sides), columns=len(groups))
    figure, (axes,), _ = _sheet(cells, [row], 3 + 3.2 * len(groups), "Extinction risk by")
    for ax, group in zip(axes, groups, strict=True):
        _draw_risk(ax, cells, group)
        if len(cells.keys) > 1:
            set_title(ax, SIDES[group[0]])
    return figure


def _draw_risk(ax: Axes, cells: SweepCells, sides: Sequence[str]) -> None:
    for side in sides:
        columns = [cells.flat(cells.sweep[f"{side}_risk{end}"]) for end in ("", "_low", "_high")]
        for chosen, own, _ in _curves(cells):
            x, risk, low, high = (values[chosen] for values in (cells.places(0), *columns))
            style = _curve_style(cells, side, own or _SIDE_COLOURS[side])
            if style["linestyle"]:
                ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
            else:
                ax.vlines(x, low, high, color=style["color"], alpha=0.25, linewidth=4)
            ax.plot(x, risk, **style)
    ax.set_ylim(-0.03, 1.03)
    ax.set_ylabel("chance of losing a species")
    cells.label(ax)


def _risk_legend(cells: SweepCells, sides: Sequence[str]) -> Legend:
    legend = _side_legend(cells, sides, coloured=len(cells.keys) == 1 or _is_sample(cells))
    legend += [({"color": colour}, words) for _, colour, words in _curves(cells) if words]
    return [*legend, (Patch(color="black", alpha=0.15, lw=0), "95% interval")]


def _curves(cells: SweepCells) -> Iterator[tuple[NDArray[np.intp], Any, str]]:
    """The points of each curve in order, its colour and its name."""
    order = np.argsort(cells.places(0), kind="stable")
    if len(cells.keys) == 1 or _is_sample(cells):
        yield order, None, ""
        return
    places, values = cells.places(1)[order], cells.flat(cells.sweep[cells.keys[1]])[order]
    levels = np.unique(places)
    picks = spread(len(levels), _MOST_CURVES)
    for level, share in zip(levels[picks], np.linspace(0, 0.85, len(picks)), strict=True):
        words = f"{cells.keys[1]} = {value_label(values[places == level][0])}"
        yield order[places == level], matplotlib.colormaps["viridis"](share), words


def _is_sample(cells: SweepCells) -> bool:
    """Whether hardly any two points share a value of the second key."""
    return cells.scattered and 2 * len(np.unique(cells.places(1))) > len(cells.places(1))


def _curve_style(cells: SweepCells, side: str | None, colour: Colour | str) -> Style:
    """Solid in space, and dashed when well mixed. Points are joined only along an ordered key."""
    joined = is_numeric(cells.sweep[cells.keys[0]]) and not _is_sample(cells)
    few = len(np.unique(cells.places(0))) <= _MOST_DOTS
    return {
        "color": colour,
        "linestyle": ("--" if side == "well_mixed" else "-") if joined else "",
        "marker": "o" if few or not joined else "",
        "markersize": 3.5 if joined else 5,
        "markerfacecolor": "white" if side == "well_mixed" else colour,
        "linewidth": 1.6,
    }


def _side_legend(cells: SweepCells, sides: Sequence[str], coloured: bool) -> Legend:
    styles = (_curve_style(cells, s, _SIDE_COLOURS[s] if coloured else "black") for s in sides)
    return [(style, SIDES[side].lower()) for side, style in zip(sides, styles, strict=True)]


@documented(_SWEEP)
def sweep_measure(
    sweep: xr.Dataset,
    ax: Axes | None = None,
    *,
    measure: str,
    species: int | str | None = None,
    stage: str | Sequence[str] | None = None,
) -> Axes:
    """A number at each point of a sweep: a curve along one key, or a map over two.

    Args:
        measure: A variable of the sweep with one number for each point, such as "front_speed".
            "spatial_lost_by" and "well_mixed_lost_by" show how a species that hybridises was lost.
        species: A name or a number from 1, for a variable with a number for each species, such as
            "spatial_mean_density". For a genotype's density, it may also be "hybrid".
        stage: With a mean density, one stage of that species, or several to be added up.
    """
    cells = SweepCells(sweep)
    name = choose("measure", measure, _measures_in(cells.sweep))
    chosen, words = _measure(cells.sweep, name, species, stage)
    if chosen.dtype.kind != "f":
        return _draw_causes(ax, cells, chosen)
    ax, x, values = prepare_axes(ax, []), cells.places(0), cells.flat(chosen)
    # What hybrids and traits give has one scale for both sides, so that they can be compared.
    bare = name.removeprefix("spatial_").removeprefix("well_mixed_")
    sides = sides_in(sweep) * (bare != name and bare in genetic_measures(_census(sweep)))
    others = (_measure(cells.sweep, f"{side}_{bare}", species, stage)[0] for side in sides)
    known = np.concatenate([values, *map(cells.flat, others)])
    known = known[np.isfinite(known)]
    if len(cells.keys) == 1:
        ax.update_datalim([(x[0], value) for value in known if sides])
        ax.plot(x, values, **_curve_style(cells, None, FIELD))
        ax.set_ylabel(words, **as_written(words))
    else:
        low, high = (known.min(), known.max()) if len(known) else (0, 0)
        scale: Style = {"vmin": low, "vmax": high} if low < high else {}
        if min(-low, high) > _ROUNDING * (high - low):
            scale = {"cmap": "PuOr_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
        drawn = (
            ax.scatter(x, cells.places(1), c=values, **scale)
            if cells.scattered
            else ax.pcolormesh(cells.edges(0), cells.edges(1), cells.image(values), **scale)
        )
        ax.set_facecolor("0.85")  # Shows where the measure is undefined.
        colour_bar(ax, drawn, words + " (grey: undefined)" * (not np.isfinite(values).all()))
    cells.label(ax, len(cells.keys))
    return ax


def _census(sweep: xr.Dataset) -> Census:
    return replace(Census.stored_in(sweep), traits=tuple(traits_in(sweep)))


def _draw_causes(ax: Axes | None, cells: SweepCells, causes: xr.DataArray) -> Axes:
    """Each point in a shade of the lost species' colour. `causes` has the dimension `species`."""
    names, palette = cells.sweep["species"].to_numpy().tolist(), {}
    words = np.full(cells.sweep["settled"].size, "not lost", dtype=object)
    for name in causes["species"].to_numpy().tolist():
        own, colour = cells.flat(causes.sel(species=name)), species_colour(names.index(name))
        for cause, lightness in zip(CAUSES, _CAUSE_SHADES, strict=True):
            palette[label := f"{name} lost by {cause}"] = shade(colour, lightness)
            words[own == cause] = np.where(words == "not lost", label, "both lost")[own == cause]
    palette |= {"both lost": shade(NEUTRAL, 0.15), "not lost": to_rgb("0.88")}
    side = str(causes.name).removesuffix(f"_{LOST_BY}")
    failed = cells.flat(cells.sweep[f"{side}_outcome"] == FAILED)
    words[failed] = ""
    ax = prepare_axes(ax, [(Patch(color=c), name) for name, c in palette.items() if name in words])
    cells.paint(ax, _coloured(words, palette), np.zeros_like(failed), failed)
    set_title(ax, SIDES[side])
    return ax


def _measures_in(sweep: xr.Dataset) -> list[str]:
    dims = sweep["settled"].dims
    shapes = (dims, (*dims, "species"), (*dims, "genotype"))
    numbers = [str(n) for n, v in sweep.items() if v.dims in shapes and v.dtype.kind == "f"]
    return numbers + [name for side in SIDES if (name := f"{side}_{LOST_BY}") in sweep]


def _measure(sweep: xr.Dataset, name: str, species: Any, stage: Any) -> tuple[xr.DataArray, str]:
    """A value for each point, and its name in words. Causes of loss keep their species."""
    dims, values, words = sweep["settled"].dims, sweep[name], name.replace("_", " ")
    if stage is not None:
        stages = list(Census.stored_in(sweep).stages_named(stage))
        if name not in (f"{side}_mean_density" for side in SIDES):
            raise InputError(f'{name} has no stages. Use measure="spatial_mean_density".')
        staged = name.replace("_mean_density", "_stage_mean_density")
        values = sweep[staged].sel(stage=stages).sum("stage", min_count=1)
    if values.dims == dims:
        if species is not None:
            raise InputError(f"{name} is one number for all species. Leave out species.")
        return values, words
    names = list(map(str, sweep["species"].to_numpy()))
    if values.dtype.kind != "f":
        chosen = slice(None) if species is None else [species_index(names, species)]
        return values.isel(species=chosen), words
    if "genotype" in values.dims and species == HYBRID:
        return values.sel(genotype=HYBRID), f"{words} of hybrids"
    if species is None and len(names) > 1:
        raise InputError(
            f"{name} has a number for each species. Give one, as species={names[0]!r}."
        )
    index = 0 if species is None else species_index(names, species)
    whose = names[index] if stage is None else f"{names[index]}, {listed(as_list(stage))}"
    return values.sel({values.dims[-1]: names[index]}), f"{words} of {whose}"


def further_measures(sweep: xr.Dataset) -> list[tuple[str, str | None]]:
    """The panels of measures.png, as a measure and a species: for hybrids, traits and the user."""
    sides, census = sides_in(sweep), _census(sweep)
    of_hybrids = ("hybrid_share", "hybrid_deficit", LOST_BY) * census.hybrids
    found: list[tuple[str, str | None]] = [(f"{s}_{n}", None) for s in sides for n in of_hybrids]
    for trait, species in [*itertools.product(census.traits, census.species)][:_MOST_TRAIT_ROWS]:
        found += [(f"{side}_{trait}_mean", species) for side in sides]
        found += [(f"spatial_{trait}_displacement", species)] * ("spatial" in sides)
    names = json.loads(sweep.attrs["measures"])
    names = [name for name in names if sweep[name].notnull().any()] or names[:1]
    return found + [(name, None) for name in names]


def measure_sheet(sweep: xr.Dataset) -> Figure:
    names = further_measures(sweep)
    columns = min(len(names), 3)
    lines = math.ceil(len(names) / columns)
    rows = [Row(3.4 * lines, [], columns, lines)]
    figure, (axes,), _ = _sheet(SweepCells(sweep), rows, 1 + 4.2 * columns, "Measures of runs to")
    for ax, (name, species) in zip(axes, names, strict=False):
        sweep_measure(sweep, ax, measure=name, species=species)
    for ax in axes[len(names) :]:
        ax.remove()
    return figure
