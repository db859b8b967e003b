"""Figures of coexistence theory. This module has the page of all; the panels are beside it."""

from __future__ import annotations

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialri.analysis.theory.survey import HEADINGS, Survey
from spatialri.errors import InputError
from spatialri.plotting.checks import require
from spatialri.plotting.of_theory_curves import (
    fecundity_ratio,
    frequency_dynamics,
    invasion_rates,
    relative_fitness,
)
from spatialri.plotting.of_theory_planes import (
    carrying_simplex,
    coexistence_plane,
    isoclines,
)
from spatialri.plotting.screen import Page
from spatialri.plotting.text import as_written, set_title

_PANELS = {
    "invasion": invasion_rates,
    "niche_difference": coexistence_plane,
    "frequency_dynamics": frequency_dynamics,
    "relative_fitness": relative_fitness,
    "carrying_simplex": carrying_simplex,
    "isoclines": isoclines,
    "fecundity_ratio": fecundity_ratio,
}


def theory_panel(answer: Survey, ax: Axes) -> Axes:
    return _draw(answer, _drawable(answer)[0], ax)


def theory_sheet(answer: Survey) -> Figure:
    names = _drawable(answer)
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Page(figsize=(6.8 * columns, 3.5 * rows + 0.4), layout="constrained")
    title = f"Well-mixed theory of {answer.title}"
    figure.suptitle(title, **({"fontweight": "bold"} | as_written(title)))
    grid = figure.add_gridspec(rows, columns, hspace=0.06)
    for place, name in enumerate(names):
        _draw(answer, name, figure.add_subplot(grid[place]))
    return figure


def _drawable(answer: Survey) -> list[str]:
    require(answer, Survey, "sr.theory.survey")
    names = [name for name in _PANELS if name in answer.answers]
    if "niche_difference" in names and answer["niche_difference"].why_undefined:
        names.remove("niche_difference")
    if not names:
        raise InputError("No measure that has a figure applies to this model.")
    return names


def _draw(answer: Survey, name: str, ax: Axes) -> Axes:
    _PANELS[name](answer[name], ax)  # type: ignore[operator]
    set_title(ax, HEADINGS[name])
    return ax
