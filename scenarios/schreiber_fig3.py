"""Do good and bad years push two coexisting species towards the loss of one?

Figure 3 of Schreiber, Yamamichi and Strauss. The caption gives only the signs of the correlations,
so their size is ours, as are the length of the runs and their start at the stable point.
"""

from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

VARIANCE = 0.05  # of log fecundity
CORRELATIONS = (-0.9, 0.9)
UPPER = 180


def draw_nullclines(ax, model, **style):
    for index, curves in enumerate(sr.phase.nullclines(model, upper=UPPER).values()):
        for curve in curves:
            ax.plot(*curve.transpose("variable", ...), **sr.plot.species_style(index) | style)


def main(out: Path = Path("out"), *, until: int = 50, years_drawn: int = 12):
    model = sr.catalogue.get("schreiber", "fig1a")
    (start,) = (one.density for one in sr.equilibria(model) if one.stable and one.density.all())
    figure, axes = plt.subplots(1, 2, figsize=(10, 5.4), layout="constrained")
    runs = {}
    for ax, letter, correlation in zip(axes, "AB", CORRELATIONS, strict=True):
        noise = sr.Noise(sd=VARIANCE**0.5, correlation=correlation)
        run = sr.simulate(model, None, start, noise=noise, until=until, frames=until + 1, seed=1)
        runs[correlation], path, frequency = run, run.density.values, run.frequency.values[:, 0]
        print(
            f"With a correlation of {correlation:g}, species 1's frequency ranges from "
            f"{frequency.min():.2f} to {frequency.max():.2f} in {until} years."
        )

        for before, after in pairwise(path[: years_drawn + 1]):
            # A year's fecundity shows in how far it beat a year without noise.
            usual = sr.simulate(model, None, before, until=1, frames=2).density.values[-1]
            if usual.all():
                fecundity = np.multiply(model.parameters["lam"], after / usual)
                year = model.with_parameters({"lam": fecundity})
                draw_nullclines(ax, year, linewidth=0.5, linestyle="-", alpha=0.6)
        draw_nullclines(ax, model, linewidth=3)
        ax.plot(*path.T, ".-", color="0.3", linewidth=0.7, label="one run")
        ax.set(xlim=(0, UPPER), ylim=(0, UPPER), aspect=1)
        ax.set(xlabel="density of species 1", ylabel="density of species 2")
        ax.set_title(f"({letter}) Correlation {correlation:g}", loc="left")

    for index, name in enumerate(model.species):
        ax.plot([], [], **sr.plot.species_style(index), label=f"nullcline of {name}")
    ax.plot([], [], color="0.5", linewidth=0.5, label="those of single years")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "schreiber_fig3.png", dpi=120)
    return runs


if __name__ == "__main__":
    main()
