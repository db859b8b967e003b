"""Can the storage effect keep two species together that interfere with each other?

Figure 5 of Schreiber, Yamamichi and Strauss as published, which the preprint lacks. The values are
those of the authors' code, which lowers the mean of log fecundity by half the square of its
variance, and counts a loss at the first dip below 0.001 in 50 censuses from equal densities.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import spatialri as sr

VARIANCE, CENSUSES, LOST = 1.5, 50, 0.001


def main(
    out: Path = Path("out"),
    *,
    autocorrelations=(0, 0.3, 0.5, 0.7, 0.9),
    correlations=(-0.9, -0.45, 0, 0.45, 0.9),
    replicates: int = 5000,
):
    model = sr.catalogue.get("schreiber", b=0.01, beta=1, survival=0.5)
    # The two balance without the noise where 100 / (1 + b) / (1 + 2 n) = 1 - survival.
    start = [(100 / 1.01 / 0.5 - 1) / 2] * 2
    model = model.with_parameters(lam=100 * np.exp(-(VARIANCE**2) / 2))
    settings = {"until": CENSUSES - 1, "frames": 2, "extinction_threshold": LOST, "seed": 1}

    def measure(correlation, autocorrelation):
        noise = sr.Noise(sd=VARIANCE**0.5, correlation=correlation, autocorrelation=autocorrelation)
        rare = sr.theory.invasion(model.with_parameters(b=0), noise=noise)
        run = sr.simulate(model, None, start, noise=noise, replicates=replicates, **settings)
        risk = sr.summary(run)["extinction"]["any"]["probability"]
        print(
            f"With correlation {correlation:g} and autocorrelation {autocorrelation:g}, a rare "
            f"species grows at {rare.rates[0]:.3f} without interference. With it, {risk:.1%} lose "
            "a species."
        )
        return rare.rates[0], rare.errors[0], risk

    table = np.array([[measure(c, a) for a in autocorrelations] for c in correlations])
    axes = {"correlation": list(correlations), "autocorrelation": list(autocorrelations)}
    names = ("growth", "error", "risk")
    found = xr.Dataset({name: ([*axes], table[..., i]) for i, name in enumerate(names)}, axes)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for autocorrelation in autocorrelations:
        row = found.sel(autocorrelation=autocorrelation)
        style = {"marker": "o", "color": plt.get_cmap("viridis")(autocorrelation)}
        left.plot(correlations, row["growth"], label=f"{autocorrelation:g}", **style)
        right.plot(correlations, 1 - row["risk"], **style)
    left.legend(title="autocorrelation", frameon=False)
    left.set(xlabel="correlation between the species", ylabel="long-run growth when rare")
    left.set_title("A. Without interference", loc="left")
    right.set(xlabel="correlation between the species", ylabel="chance that both persist")
    right.set_ylim(0, 1)
    right.set_title(f"B. With b = 0.01, for {CENSUSES} years", loc="left")

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "storage_effect.png", dpi=120)
    return found


if __name__ == "__main__":
    main()
