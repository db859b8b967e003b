"""Do sister species that start scattered at random divide a habitat between them?

Two ecologically equivalent species have all three of Dieckmann's mechanisms. Whichever chances to
be the commoner in a neighbourhood takes it. Well mixed, the whole habitat is one neighbourhood.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out"), *, size: float = 5, frames: int = 101, movie: bool = True):
    model = sr.catalogue.get("dieckmann-combined")
    square = sr.Landscape.rectangle(size=size, cells=round(50 * size))
    start = sr.initial.random(grain=0.04)

    answer = sr.compare(model, square, start, until=100, frames=frames, tolerance=1e-3, seed=4)
    patches = sr.fronts.patches(answer.spatial.isel(time=[-1]))["count"].values[0]
    print(answer.verdict)
    print(f"Patches left: {patches[0]} of species 1, and {patches[1]} of species 2.")

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="compressed")
    for ax, time in zip(axes, (2, 20, 100), strict=True):
        sr.plot.density_map(answer.spatial, ax, time=time).label_outer()
    for ax in axes[:-1]:
        ax.get_legend().remove()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "dieckmann_mosaic.png", dpi=120)
    if movie:
        runs = {"In space": answer.spatial, "Well mixed": answer.well_mixed}
        titled = [run.assign_attrs(title=title) for title, run in runs.items()]
        sr.animate(titled, out / "dieckmann_mosaic.mp4")
    return {"spatial": answer.spatial, "well_mixed": answer.well_mixed, "patches": patches}


if __name__ == "__main__":
    main()
