"""Does a broken habitat shelter the species that suffers more from interference?

On open ground its range shrinks steadily. In a fragmented landscape, the boundary stops at necks
and never reaches islands. Both shelter it, so the script counts them apart.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from scipy import ndimage

import spatialri as sr


def main(
    out: Path = Path("out"),
    *,
    covers: tuple[float, ...] = (1.0, 0.8, 0.6),
    cells: tuple[int, int] = (200, 150),
    frames: int = 101,
    movie: bool = True,
):
    pair = sr.catalogue.get("dieckmann-neutral", m=0.002, species=["tolerant", "sensitive"])
    model = pair + sr.terms.FrequencyInterference(b=[0.5, 0.7])
    start = sr.initial.contact(position=0.3, width=0)

    runs, on_islands, behind_necks = {}, {}, {}
    for cover in covers:
        habitat = sr.maps.fractal(cover=cover, clumping=0.3, seed=2)
        space = sr.Landscape.rectangle(size=(4, 3), cells=cells, habitat=habitat)
        run = sr.simulate(model, space, start, until=2000, frames=frames, tolerance=1e-3)
        runs[cover] = run.assign_attrs(title=f"{cover:.0%} habitat")

        tolerant, sensitive = run.density.values[-1]
        invaded = run.density.values[0, 0] > 0
        within_reach = ndimage.binary_propagation(invaded, mask=space.mask)
        kept = sensitive > tolerant
        on_islands[cover] = (kept & ~within_reach).sum() / space.mask.sum()
        behind_necks[cover] = (kept & within_reach).sum() / space.mask.sum()
        print(
            f"With {cover:.0%} habitat, the sensitive species keeps {behind_necks[cover]:.0%} of "
            f"it within its rival's reach, and {on_islands[cover]:.0%} on islands."
            + ("" if run.settled else " The run has not settled.")
        )

    figure, _ = plt.subplots(1, len(covers), figsize=(11, 2.8), layout="compressed")
    for ax, run in zip(figure.axes, runs.values(), strict=True):
        sr.plot.density_map(run, ax)
        ax.set_title(f"{run.title}, {ax.get_title()}")
    for ax in figure.axes[:-1]:
        ax.get_legend().remove()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "fractal_refuges.png", dpi=120)
    if movie:
        sr.animate(list(runs.values()), out / "fractal_refuges.mp4")
    return {"runs": runs, "on_islands": on_islands, "behind_necks": behind_necks}


if __name__ == "__main__":
    main()
