"""Can reproductive interference keep two ecologically equivalent species apart?

Two species with the same niche meet on a line, with unequal ranges. Interference removes whichever
is locally the rarer. Well mixed, that is the end of one species. In space it removes only strays.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out"), *, cells: int = 400, frames: int = 201, movie: bool = True):
    equivalents = sr.catalogue.get("dieckmann-neutral", m=0.001)
    interfering = equivalents + sr.terms.FrequencyInterference(b=0.25)
    line = sr.Landscape.line(size=1, cells=cells)
    start = sr.initial.contact(position=0.55)

    blended = sr.simulate(equivalents, line, start, until=300, frames=frames)
    answer = sr.compare(interfering, line, start, until=300, frames=frames)
    print(f"Without interference the species end {blended.outcome}.")
    print(f"With it: {answer.verdict}")
    print(
        f"The overlap of their ranges is {float(blended.overlap[-1]):.2f} without interference "
        f"and {float(answer.spatial.overlap[-1]):.2f} with it."
    )

    runs = {
        "Interference, well mixed": answer.well_mixed,
        "No interference, in space": blended,
        "Interference, in space": answer.spatial,
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    sr.plot.time_series(answer.well_mixed, axes[0]).get_legend().remove()
    sr.plot.space_time(blended, axes[1]).get_legend().remove()
    sr.plot.space_time(answer.spatial, axes[2])
    for ax, title in zip(axes, runs, strict=True):
        ax.set_title(title)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "equivalents_apart.png", dpi=120)
    if movie:
        titled = [run.assign_attrs(title=title) for title, run in runs.items()]
        sr.animate(titled, out / "equivalents_apart.mp4")
    return {"blended": blended, "spatial": answer.spatial, "well_mixed": answer.well_mixed}


if __name__ == "__main__":
    main()
