"""The figures that fill a page. Given an `ax`, each draws its main panel there and returns it.

Without one it returns the Figure, which `pyplot.show` and a notebook show like any other.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, overload

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialri.errors import InputError
from spatialri.plotting.core.output import FIGURE_FORMATS, check_destination, on_screen, replacing
from spatialri.plotting.runs.figures import overview_panel, overview_sheet

if TYPE_CHECKING:
    from spatialri.analysis.comparison import Comparison
    from spatialri.analysis.theory.survey import Survey
    from spatialri.patterns import Branch, SteadyPattern
    from spatialri.sweeps.results import Thresholds
    from spatialri.thresholds import Pinning

_File = str | os.PathLike[str]


@overload
def overview(run: xr.Dataset, ax: _File | None = None, *, path: _File | None = None) -> Figure: ...
@overload
def overview(run: xr.Dataset, ax: Axes) -> Axes: ...
def overview(
    run: xr.Dataset, ax: Axes | _File | None = None, *, path: _File | None = None
) -> Figure | Axes:
    """One page on a run: its verdict, several moments, and its measures over time.

    On `ax` goes the last map, the history of a line, or the well-mixed densities. With a `path`,
    which may stand in the place of `ax`, the page is saved and pyplot does not hear of it.
    """
    if path is not None and ax is not None:
        raise InputError("overview draws on ax or saves a page to path, not both.")
    if isinstance(ax, str | os.PathLike):
        path = ax
    elif ax is not None:
        return overview_panel(run, ax)
    if path is None:
        return on_screen(overview_sheet(run))
    destination = check_destination(path, FIGURE_FORMATS, "overview")
    figure = overview_sheet(run)
    with replacing(destination) as draft:
        figure.savefig(draft, dpi="figure")
    return figure


@overload
def comparison(answer: Comparison, ax: None = None) -> Figure: ...
@overload
def comparison(answer: Comparison, ax: Axes) -> Axes: ...
def comparison(answer: Comparison, ax: Axes | None = None) -> Figure | Axes:
    """One page: the two runs, their mean densities, and why growth differs between them.

    On `ax` go the mean densities of both runs.
    """
    from spatialri.plotting.analyses.comparison import comparison_panel, comparison_sheet

    return on_screen(comparison_sheet(answer)) if ax is None else comparison_panel(answer, ax)


@overload
def phase_diagram(sweep: xr.Dataset | Thresholds, ax: None = None) -> Figure: ...
@overload
def phase_diagram(sweep: xr.Dataset | Thresholds, ax: Axes) -> Axes: ...
def phase_diagram(sweep: xr.Dataset | Thresholds, ax: Axes | None = None) -> Figure | Axes:
    """Both outcomes over the first one or two keys of a sweep or a search.

    For a diagram over other keys, fix the first ones: `sweep.sel(b=0.4)`. On `ax` goes the outcome
    in space, or the well-mixed one if there is no space.
    """
    from spatialri.plotting.analyses import sweeps

    if ax is None:
        return on_screen(sweeps.phase_sheet(sweep))
    return sweeps.phase_panel(sweep, ax)


@overload
def theory(answer: Survey, ax: None = None) -> Figure: ...
@overload
def theory(answer: Survey, ax: Axes) -> Axes: ...
def theory(answer: Survey, ax: Axes | None = None) -> Figure | Axes:
    """A panel for each measure of a survey that has something to draw. On `ax` goes the first."""
    from spatialri.plotting.analyses.theory import theory_panel, theory_sheet

    return on_screen(theory_sheet(answer)) if ax is None else theory_panel(answer, ax)


@overload
def steady_pattern(answer: SteadyPattern, ax: None = None) -> Figure: ...
@overload
def steady_pattern(answer: SteadyPattern, ax: Axes) -> Axes: ...
def steady_pattern(answer: SteadyPattern, ax: Axes | None = None) -> Figure | Axes:
    """The pattern, the disturbance that decides its stability, and the leading eigenvalues.

    A transient pattern is drawn beside the state that Newton's method found instead. On `ax` goes
    the pattern.
    """
    from spatialri.plotting.analyses.patterns import steady_panel, steady_sheet

    return on_screen(steady_sheet(answer)) if ax is None else steady_panel(answer, ax)


@overload
def branch(answer: Branch, ax: None = None) -> Figure: ...
@overload
def branch(answer: Branch, ax: Axes) -> Axes: ...
def branch(answer: Branch, ax: Axes | None = None) -> Figure | Axes:
    """Mean densities and the leading rate along the parameter, and the first and last pattern.

    On `ax` go the mean densities.
    """
    from spatialri.plotting.analyses.patterns import branch_panel, branch_sheet

    return on_screen(branch_sheet(answer)) if ax is None else branch_panel(answer, ax)


@overload
def pinning(answer: Pinning, ax: None = None) -> Figure: ...
@overload
def pinning(answer: Pinning, ax: Axes) -> Axes: ...
def pinning(answer: Pinning, ax: Axes | None = None) -> Figure | Axes:
    """The last state, the front's way there, and its place over the range that is held.

    On `ax` goes the last state.
    """
    from spatialri.plotting.analyses.thresholds import pinning_panel, pinning_sheet

    return on_screen(pinning_sheet(answer)) if ax is None else pinning_panel(answer, ax)
