"""How fast does a mosaic of two interfering species coarsen?

The species are equals, so a straight boundary stands still. A curved one moves towards its
centre, since those on the inside meet more heterospecifics. Small patches vanish first, and the
square of the mosaic's scale grows steadily with time. The scale thus tends to the square root of
time; a power fitted early is lower, because the first patches give it a head start.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out"), *, size: int = 320, frames: int = 101, movie: bool = True):
    model = sr.catalogue.get("dieckmann-neutral", m=1) + sr.terms.FrequencyInterference(b=1)
    # A boundary is about 3 wide. Periodic edges keep patches from clinging to a wall.
    plane = sr.Landscape.rectangle(size=size, cells=round(1.5 * size), boundary="periodic")
    start = sr.initial.random(grain=2)

    run = sr.simulate(model, plane, start, until=200, frames=frames, tolerance=1e-3, seed=1)
    found = sr.fronts.coarsening(run, during=(20, 200))
    print(found)

    figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(10, 6.2), layout="constrained")
    for key, time in zip("abc", (12, 50, 200), strict=True):
        sr.plot.density_map(run, axes[key], time=time)
    for key in "ab":
        axes[key].get_legend().remove()
    sr.plot.coarsening(found, axes["d"])
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "coarsening.png", dpi=120)
    if movie:
        sr.animate(run.assign_attrs(title="A mosaic coarsens"), out / "coarsening.mp4")
    return {"run": run, "exponent": found.exponent, "rate": found.rate}


if __name__ == "__main__":
    main()
