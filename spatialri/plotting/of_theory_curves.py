"""Growth and fitness against frequency, invasion rates, and the spread of the fecundity ratio."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from spatialri.analysis.theory.results import (
    FecundityRatio,
    FrequencyDynamics,
    Invasion,
    RelativeFitness,
)
from spatialri.errors import choose
from spatialri.plotting.checks import require
from spatialri.plotting.keys import Key
from spatialri.plotting.layout import keyed_axes
from spatialri.plotting.of_theory_style import GUIDE, dot_key, draw_dots
from spatialri.plotting.palette import NEUTRAL, line_style, shade, species_colour
from spatialri.plotting.text import as_written, label_axes


def frequency_dynamics(
    answer: FrequencyDynamics, ax: Axes | None = None, *, measure: str = "change"
) -> Axes:
    """The `change` in frequency F, or the `advantage`, which is that over F (1 - F)."""
    require(answer, FrequencyDynamics, "sr.theory.frequency_dynamics")
    measure = choose("measure", measure, ("change", "advantage"))
    ax = _over_frequency(answer, ax, [], 0.0)
    ax.plot(answer.curves["frequency"], answer.curves[measure], **line_style(0))
    unit = "generation" if answer.time == "generations" else "unit of time"
    words = "change in frequency" if measure == "change" else "advantage in growth"
    ax.set_ylabel(f"{words}\nper {unit}")
    return ax


def relative_fitness(answer: RelativeFitness, ax: Axes | None = None) -> Axes:
    """Fitness and its two factors, on a logarithmic axis, where they add up."""
    require(answer, RelativeFitness, "sr.theory.relative_fitness")
    styles = {
        "fitness": line_style(0) | {"linewidth": 2.6},
        "mating_success": line_style(2, NEUTRAL),
        "reproductive_potential": line_style(1, NEUTRAL),
    }
    key: Key = [(Line2D([], [], **style), name.replace("_", " ")) for name, style in styles.items()]
    ax = _over_frequency(answer, ax, key, 1.0)
    for name, style in styles.items():
        ax.plot(answer.curves["frequency"], answer.curves[name], **style)
    # Under interference the curves run off to 0 and infinity at the ends.
    middle = answer.curves.sel(frequency=slice(0.02, 0.98)).to_dataarray().values
    reach = 1.15 * np.nanmax(abs(np.log(middle)), initial=0.1)
    ax.set_yscale("log")
    ax.set_ylim(math.exp(-reach), math.exp(reach))
    _plain_log_ticks(ax.yaxis, -reach, reach)
    ax.set_ylabel(" over ".join(answer.species), **as_written(*answer.species))
    return ax


def invasion_rates(answer: Invasion, ax: Axes | None = None) -> Axes:
    """A bar for each species in each long-run state of the others."""
    require(answer, Invasion, "sr.theory.invasion")
    ax = keyed_axes(ax, [], (5.8, max(2.4, 1 + 0.4 * len(answer.attempts))))
    finite = [abs(attempt.rate) for attempt in answer.attempts if math.isfinite(attempt.rate)]
    reach, labels = 1.5 * max(finite, default=0.0) or 1.0, []
    for row, attempt in enumerate(answer.attempts):
        rate, colour = attempt.rate, species_colour(answer.species.index(attempt.invader))
        endless = not math.isfinite(rate)
        length = math.copysign(reach, rate) if endless else rate
        ax.barh(row, length, 0.55, color=shade(colour, 0.5 * endless))
        words = "no offspring" if rate == -math.inf else f"{rate:.4g}"
        ax.annotate(
            words,
            (0, row),
            (5 if rate < 0 else -5, 0),
            textcoords="offset points",
            ha="left" if rate < 0 else "right",
            va="center",
        )
        among = ", ".join(name for name in attempt.residents if name in answer.species)
        labels.append(
            f"{attempt.invader}\namong {among}" if len(answer.species) > 2 else attempt.invader
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(labels)), labels, **as_written(*labels))
    ax.set(xlim=(-reach, reach), ylim=(len(labels) - 0.4, -0.6), xlabel="growth rate when rare")
    if not finite:
        ax.set_xticks([0])
    return ax


def fecundity_ratio(answer: FecundityRatio, ax: Axes | None = None) -> Axes:
    """The probability density, with its middle 95%."""
    require(answer, FecundityRatio, "sr.theory.fecundity_ratio")
    fill, median = shade(NEUTRAL, 0.78), line_style(1, NEUTRAL)
    key: Key = [(Line2D([], [], **median), "median")]
    ax = keyed_axes(ax, [*key, (Patch(color=fill), "middle 95%")] if answer.log_variance else key)
    ax.axvline(answer.median, **median)
    if answer.log_variance:
        whole = np.geomspace(answer.quantile(1e-6), answer.quantile(0.998), 400)
        middle = np.geomspace(answer.quantile(0.025), answer.quantile(0.975), 200)
        ax.fill_between(middle, answer.density(middle), color=fill)
        ax.plot(whole, answer.density(whole), **line_style(0, NEUTRAL))
    else:
        ax.set(xlim=(0, 2 * answer.median), yticks=[])
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    label_axes(ax, f"fecundity of {' over '.join(answer.species)}", "probability density")
    return ax


def _over_frequency(
    answer: FrequencyDynamics | RelativeFitness, ax: Axes | None, key: Key, level: float
) -> Axes:
    kinds = [crossing.restoring for crossing in answer.crossings]
    ax = keyed_axes(ax, [*key, *dot_key(kinds, "restoring", "threshold")])
    ax.axhline(level, **GUIDE)
    draw_dots(ax, ((c.frequency, level, c.restoring) for c in answer.crossings))
    ax.set_xlim(0, 1)
    ax.set_xlabel(f"frequency of {answer.species[0]}", **as_written(*answer.species))
    return ax


def _plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Round numbers, such as 0.5, 1 and 2, between two natural logarithms."""
    from matplotlib import ticker

    if high - low < 2:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high - low < 7 else (1,)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())
