"""How does the risk of losing a species depend on the size and correlation of fluctuations?

Figure 4 of Schreiber, Yamamichi and Strauss. The caption gives no values. We take the model of
Figure 1A from its stable point, and the noise of our Figure 3 in the left panels. As in the paper,
a species is lost below a density of 1e-16.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

YEARS, LOST, SD = 50, 1e-16, 0.05**0.5


def main(out: Path = Path("out"), *, points: int = 15, replicates: int = 1000):
    model = sr.catalogue.get("schreiber", "fig1a")
    (start,) = (one.density for one in sr.equilibria(model) if one.stable and one.density.all())
    settings = {"until": YEARS, "extinction_threshold": LOST, "replicates": replicates, "seed": 1}
    figure, axes = plt.subplot_mosaic([[-0.9, "risk"], [0.9, "risk"]], figsize=(11, 5))
    figure.set_layout_engine("constrained")

    risks = {}
    for correlation in (-0.9, 0.9):
        noise = sr.Noise(sd=SD, correlation=correlation)
        run = sr.simulate(model, None, start, noise=noise, frames=YEARS + 1, **settings)
        risk = risks[correlation] = sr.summary(run)["extinction"]["any"]["probability"]
        print(f"With sd {SD:.2f} and correlation {correlation:g}, {risk:.1%} lose a species.")
        ax = axes[correlation]
        ax.plot(run.time, run.density[:50].min("species").T, color="0.3", linewidth=0.5)
        ax.set(xlabel="year", ylabel="density of the rarer", xlim=(0, YEARS), ylim=(0, None))
        ax.set_title(f"Correlation {correlation:g}, sd {SD:.2f}", loc="left")

    scenario = sr.Scenario.load(run)
    vary = {
        "noise.sd": np.linspace(0.04, 0.6, points),
        "noise.correlation": np.linspace(-1, 1, points),
    }
    sweep = sr.sweep(scenario, vary, replicates=replicates, workers=1)
    risk = sweep["well_mixed_risk"]
    print(f"Over all sizes and correlations the risk is {risk.min():.0%} to {risk.max():.0%}.")
    risk.plot(ax=axes["risk"], x="noise.sd", cbar_kwargs={"label": "chance of losing a species"})
    axes["risk"].set(xlabel="sd of log fecundity", ylabel="correlation between the species")
    axes["risk"].set_title(f"Within {YEARS} years", loc="left")

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "schreiber_fig4.png", dpi=120)
    return risks, sweep


if __name__ == "__main__":
    main()
