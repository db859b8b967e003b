"""When species differ in fecundity and in interference, which one do fluctuations remove?

Figure 5 of Schreiber, Yamamichi and Strauss, over the plane of schreiber_fig2.py's panel D, whose
ranges and b_2 are ours. Runs start at stable coexistence. The paper does not say where they start
if there is none: we take equal densities.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LinearSegmentedColormap

import spatialri as sr

YEARS, NOISE = 100, sr.Noise(sd=0.1**0.5, correlation=0)


def risks(model, replicates):
    """The chance of losing each species."""
    together = [one.density for one in sr.equilibria(model) if one.stable and one.density.all()]
    start = together[0] if together else [50, 50]
    settings = {"frames": 2, "replicates": replicates, "extinction_threshold": 1e-16, "seed": 1}
    run = sr.simulate(model, None, start, noise=NOISE, until=YEARS, **settings)
    return [each["probability"] for each in sr.summary(run)["extinction"]["species"]]


def main(out: Path = Path("out"), *, points: int = 19, replicates: int = 300):
    model = sr.catalogue.get("schreiber", "fig2d", b_2=0.15)
    b_1, lam_1 = np.linspace(0.005, 1, points), np.linspace(20, 300, points)
    grid = [
        [risks(model.with_parameters({"b_1": b, "lam_1": lam}), replicates) for b in b_1]
        for lam in lam_1
    ]
    risk = xr.DataArray(grid, {"lam_1": lam_1, "b_1": b_1, "species": list(model.species)})

    either = risk.sum("species")
    print(f"The risk of a loss within {YEARS} years, at the safest fecundity of species 1:")
    for b in b_1[:: max(1, points // 3)]:
        column = either.sel(b_1=b)
        safest = lam_1[column == column.min()].mean()
        print(f"    b_1 = {b:.3g}: {column.min():.0%}, near lam_1 = {safest:.0f}")

    figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    for index, (ax, name) in enumerate(zip(axes, model.species, strict=True)):
        colour = sr.plot.species_style(index)["color"]
        shades = LinearSegmentedColormap.from_list(name, ["white", colour])
        bar = {"label": f"chance of losing {name}"}
        risk.sel(species=name, drop=True).plot(ax=ax, cmap=shades, vmin=0, vmax=1, cbar_kwargs=bar)
        ax.set(xlabel="interference on species 1, b_1", ylabel="fecundity of species 1, lam_1")
        ax.set_title(f"({'AB'[index]}) Loss of {name} within {YEARS} years", loc="left")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "schreiber_fig5.png", dpi=120)
    return risk


if __name__ == "__main__":
    main()
