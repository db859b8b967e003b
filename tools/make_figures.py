"""Draw the manual's own pictures again: all of them, or those named.

The gallery's come from make_gallery.py, and performance.png from the benchmarks.
"""

from __future__ import annotations

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import spatialri as sr

DOCS = Path(__file__).resolve().parents[1] / "docs"
DPI, WIDEST = 110, 1200


def scenario_on(page, name, changes=None):
    """The scenario that a page prints, so that its picture cannot drift from it."""
    files = re.findall(r'```\w+ title="([^"]+)"\n(.*?)```', (DOCS / page).read_text("utf-8"), re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file, text in files:
            Path(file).write_text(text, "utf-8")
        return sr.Scenario.load(name, changes)


def row_of_maps(panels, height):
    """`panels` has a run, a time and a title for each map. Only the last keeps its key."""
    figure, axes = plt.subplots(1, len(panels), figsize=(10.5, height), layout="compressed")
    for ax, (run, time, title) in zip(axes, panels, strict=True):
        sr.plot.density_map(run, ax, time=time).label_outer()
        if title:
            ax.set_title(title)
    for ax in axes[:-1]:
        ax.get_legend().remove()
    return figure


def tutorial():
    run = sr.simulate(scenario_on("tutorial.md", "mine.toml", {"b_2": 0.5}))
    return row_of_maps([(run, time, "") for time in (0, 24, 200)], 2.1)


def starts():
    square = sr.Landscape.rectangle(1, 100)
    kinds = {
        "contact(0.6)": sr.initial.contact(0.6),
        "patch((0.4, 0.5), 0.2)": sr.initial.patch((0.4, 0.5), 0.2),
        "random(grain=0.05)": sr.initial.random(grain=0.05),
    }
    panels = []
    for title, start in kinds.items():
        panels.append((sr.simulate("dieckmann-neutral", square, start, until=1, seed=1), 0, title))
    figure = row_of_maps(panels, 3.2)
    figure.axes[-1].get_legend().remove()  # Each start has a scale of its own.
    return figure


def generated():
    habitats = {
        "corridor()": sr.maps.corridor(),
        "stepping_stones()": sr.maps.stepping_stones(),
        "fractal(cover=0.4)": sr.maps.fractal(cover=0.4, clumping=0.7, seed=3),
    }
    panels = []
    for title, habitat in habitats.items():
        space = sr.Landscape.rectangle((4, 3), (240, 180), habitat=habitat)
        panels.append((sr.simulate("dieckmann-neutral", space, until=0.01, frames=2), 0, title))
    return row_of_maps(panels, 2.7)


def mainland():
    island = sr.Landscape.rectangle(
        size=(30, 20),
        cells=(60, 40),
        habitat="(x - 13)^2 + (y - 10)^2 < 81",
        outside="lethal",
        boundary={"left": {"fixed": [40, 0]}, "x": "absorbing", "y": "absorbing"},
    )
    run = sr.simulate(sr.catalogue.get("schreiber", sigma=2.0), island, [0, 0], until=10)
    return row_of_maps([(run, time, "") for time in (3, 4, 10)], 2.5)


def events():
    release = sr.Event(time=5, species=2, add=2.0, centre=30, radius=10)
    cull = sr.Event(time=20, every=5, species=2, remove=0.8, where="x > 25")
    line = sr.Landscape.line(60, 240)
    run = sr.simulate(
        "kishi-nakazawa", line, [0.9, 0], events=[release, cull], until=40, frames=101
    )
    return sr.plot.space_time(run).figure


def phase_portrait():
    return sr.plot.phase_portrait(sr.equilibria("schreiber")).figure


def bifurcation():
    return sr.plot.bifurcation(sr.phase.bifurcation("kishi-nakazawa", "b_2", 0.05, 0.15)).figure


def theory_regions():
    axes = {"b_1": np.linspace(0.05, 1.6, 120), "lam_1": np.linspace(30, 250, 120)}
    regions = sr.theory.outcome_regions(sr.catalogue.get("schreiber", "fig2d"), axes)
    return sr.plot.outcome_regions(regions, show="frequency").figure


def two_fronts():
    return sr.plot.front(sr.front("kishi-nakazawa")).figure


def metastable():
    return sr.plot.steady_pattern(sr.patterns.steady(sr.Scenario.load("dieckmann-allee")))


def dispersion():
    escape = sr.catalogue.get("dieckmann-mobility", threshold=0.8, movement="departure")
    return sr.plot.dispersion(sr.patterns.dispersion(escape, at=[0.2, 0.8])).figure


def pinning():
    answer = sr.thresholds.pinning(scenario_on("thresholds.md", "neck.toml"), vary="b_1")
    return sr.plot.pinning(answer)


def phase_diagram():
    vary = {"b": "0.1:0.7:25", "beta": "0.05:0.5:10"}
    changes = {"initial.position": 0.501, "run.until": 2000}
    return sr.plot.phase_diagram(sr.sweep("schreiber", vary, changes=changes, workers=1))


FIGURES = {
    "bifurcation": bifurcation,
    "dispersion": dispersion,
    "events": events,
    "generated": generated,
    "mainland": mainland,
    "metastable": metastable,
    "phase-portrait": phase_portrait,
    "phase_diagram": phase_diagram,
    "pinning": pinning,
    "starts": starts,
    "theory-regions": theory_regions,
    "tutorial": tutorial,
    "two-fronts": two_fronts,
}


def make(name):
    print(name, flush=True)
    drawn = io.BytesIO()
    FIGURES[name]().savefig(drawn, dpi=DPI, format="png", bbox_inches="tight")
    plt.close("all")
    picture = Image.open(drawn).convert("RGB")
    picture.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    # A palette makes the file a third of the size.
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(DOCS / "images" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(FIGURES):
        sys.exit(f"Unknown picture {min(unknown)!r}. Choose from: {', '.join(FIGURES)}.")
    for name in sys.argv[1:] or FIGURES:
        make(name)
