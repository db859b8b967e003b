"""Figures of coexistence theory. This module has the page of all; the panels are beside it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from spatialri.errors import InputError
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
    outcome_regions,
)
from spatialri.plotting.of_theory_style import require
from spatialri.plotting.text import LITERAL, set_title

if TYPE_CHECKING:
    from spatialri.analysis.theory.everything import Survey

__all__ = [
    "carrying_simplex",
    "coexistence_plane",
    "fecundity_ratio",
    "frequency_dynamics",
    "invasion_rates",
    "isoclines",
    "outcome_regions",
    "relative_fitness",
    "theory",
]

_PANELS = {
    "invasion": invasion_rates,
    "niche_difference": coexistence_plane,
    "frequency_dynamics": frequency_dynamics,
    "relative_fitness": relative_fitness,
    "carrying_simplex": carrying_simplex,
    "isoclines": isoclines,
    "fecundity_ratio": fecundity_ratio,
}


def theory(answer: Survey) -> Figure:
    """A panel for each measure of a survey that has something to draw."""
    import matplotlib.pyplot as plt

    from spatialri.analysis.theory.everything import HEADINGS, Survey

    require(answer, Survey, "survey")
    names = [name for name in _PANELS if name in answer.answers]
    if "niche_difference" in names and answer["niche_difference"].why_undefined:
        names.remove("niche_difference")
    if not names:
        raise InputError("No measure that has a figure applies to this model.")
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    figure = plt.figure(figsize=(6.8 * columns, 3.5 * rows + 0.4), layout="constrained")
    figure.suptitle(f"Well-mixed theory of {answer.title}", fontweight="bold", **LITERAL)
    grid = figure.add_gridspec(rows, columns, hspace=0.06)
    for place, name in enumerate(names):
        ax = _PANELS[name](answer[name], figure.add_subplot(grid[place]))  # type: ignore[operator]
        set_title(ax, HEADINGS[name])
    return figure
