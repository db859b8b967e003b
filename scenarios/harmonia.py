"""Can pine stands shelter Harmonia yedoensis from an invasion by H. axyridis?

ILLUSTRATIVE PARAMETERS: none is fitted to these ladybirds. Mating follows Iritani and Noriyuki's
model with the values of their Figure 2B. The landscape, dispersal and the fecundities on pine are
made up: pine aphids are poor food for H. yedoensis, and too poor to sustain H. axyridis.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

STANDS = [(40, 12, 1), (32, 30, 2), (48, 46, 3), (62, 16, 5), (72, 42, 8)]  # x, y and radius


def main(
    out: Path = Path("out"),
    *,
    cells: tuple[int, int] = (225, 150),
    frames: int = 161,
    movie: bool = True,
):
    model = sr.catalogue.get(
        "iritani-noriyuki",
        "fig2b",
        species=["H. yedoensis", "H. axyridis"],
        r=["where(pine, 15, 25)", "where(pine, 0.8, 25)"],
        sigma=1,  # the unit of length
    )
    pine = " or ".join(f"(x - {x})^2 + (y - {y})^2 < {radius}^2" for x, y, radius in STANDS)
    start = sr.initial.patch(centre=(0, 30), radius=10, species="H. axyridis", density=24)
    runs = {}
    for name, layer in {"No pine": "0", "Pine stands": pine}.items():
        space = sr.Landscape.rectangle(size=(90, 60), cells=cells, layers={"pine": layer})
        run = sr.simulate(model, space, start, until=320, frames=frames)
        runs[name] = run.assign_attrs(title=f"{name} (illustrative parameters)")

    print("With illustrative parameters, not fitted to these species:")
    for name, run in runs.items():
        lost = float(run.extinction_time[0])
        left = "persists" if run.settled else "is still present, but the run has not settled"
        fate = f"is lost in generation {lost:.0f}" if np.isfinite(lost) else left
        print(f"{name}: H. yedoensis {fate}.")
    native, densities = runs["Pine stands"].density[-1, 0], {}
    for x, y, radius in STANDS:
        densities[radius] = float(native.sel(x=x, y=y, method="nearest"))
        print(f"  Its density amid the stand of radius {radius} is {densities[radius]:.1f}.")

    figure, axes = plt.subplots(2, 2, figsize=(10, 5.8), layout="compressed")
    for row, (name, run) in zip(axes, runs.items(), strict=True):
        for ax, generation in zip(row, (140, 320), strict=True):
            sr.plot.density_map(run, ax, time=generation).label_outer()
            ax.set_title(f"{name}, {ax.get_title()}")
    for ax in axes[1]:
        for x, y, radius in STANDS:
            ax.add_patch(plt.Circle((x, y), radius, fill=False, linewidth=0.8))
    for ax in (axes[0, 0], *axes[1]):
        ax.get_legend().remove()
    figure.suptitle("Illustrative parameters, not fitted to these species. Circles are pine.")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "harmonia.png", dpi=120)
    if movie:
        sr.animate(list(runs.values()), out / "harmonia.mp4")
    return {"runs": runs, "densities": densities}


if __name__ == "__main__":
    main()
