"""How large must an introduction be to spread through a resident that interferes with it?

The newcomer suffers less from interference, but still fails when rare. Well mixed, it needs a
share of the whole population. In space it needs only one patch, wide enough that the advance of
its edge outweighs the curvature: for a thin front, a radius of mobility over speed.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr


def main(out: Path = Path("out"), *, cells: int = 160, frames: int = 121, movie: bool = True):
    mobility, side = 1, 64
    pair = sr.catalogue.get("dieckmann-neutral", m=mobility, species=["newcomer", "resident"])
    model = pair + sr.terms.FrequencyInterference(b=[0.3, 0.9])

    release = sr.thresholds.smallest_introduction(model, species="newcomer", shape="disc")
    print(release)
    if release.size is None:
        return {"radius": None}
    share = np.pi * release.size**2 / side**2
    stirred = sr.phase.minimum_frequency(model, species="newcomer").frequency
    print(f"For a thin front the radius would be {mobility / sr.front(model).speed:.2f}.")
    print(
        f"The disc is {share:.1%} of a square habitat of side {side}. Well mixed, the newcomer "
        f"would have to replace {stirred:.1%} of the residents, however large the habitat."
    )

    square, runs = sr.Landscape.rectangle(size=side, cells=cells), []
    for radius in (round(0.9 * release.size, 1), round(1.1 * release.size, 1)):
        start = sr.initial.patch(centre=(side / 2, side / 2), radius=radius, species="newcomer")
        run = sr.simulate(model, square, start, until=240, frames=frames, tolerance=1e-4)
        runs.append(run.assign_attrs(title=f"Radius {radius}"))

    figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(10, 6.2), layout="constrained")
    for key, run, time in zip("abc", (runs[0], runs[0], runs[1]), (0, 150, 150), strict=True):
        sr.plot.density_map(run, axes[key], time=time)
        axes[key].set_title(f"{run.title}, {axes[key].get_title()}")
    for key in "ab":
        axes[key].get_legend().remove()
    sr.plot.threshold(release, axes["d"])
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "critical_introduction.png", dpi=120)
    if movie:
        sr.animate(runs, out / "critical_introduction.mp4")
    return {"radius": release.size, "well_mixed_frequency": stirred, "runs": runs}


if __name__ == "__main__":
    main()
