"""Does space lower the risk of extinction from fluctuating fecundity?

In the model of Schreiber, Yamamichi and Strauss, a run of years that favour one species can make
the other too rare to find mates. Here the same pair lives along a line, and places share their
weather over a shorter or longer distance. Every place has the same variance as the well-mixed run.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr


def main(
    out: Path = Path("out"),
    *,
    lengths: tuple[float, ...] = (10, 50, 100, 300),
    until: int = 200,
    replicates: int = 1000,
):
    model = sr.catalogue.get("schreiber", sigma=1)
    line = sr.Landscape.line(size=100, cells=200)
    mixed = sr.initial.uniform(density=65.83)  # the stable coexistence of the well-mixed model
    cases = {
        "well mixed": (None, mixed, None),
        "one weather everywhere": (line, mixed, None),
        **{f"weather shared over {far}": (line, mixed, far) for far in sorted(lengths)[::-1]},
        "one weather, ranges apart at first": (line, sr.initial.contact(), None),
    }
    settings = {"until": until, "frames": 2, "extinction_threshold": 1e-16, "seed": 1}

    runs, risks = {}, {}
    print(f"The risk of losing a species within {until} generations, on a line of length 100:")
    for name, (space, start, length) in cases.items():
        weather = sr.Noise(sd=0.2236, correlation=-0.9, length=length)
        run = sr.simulate(model, space, start, noise=weather, replicates=replicates, **settings)
        runs[name], risks[name] = run, sr.summary(run)["extinction"]["any"]
        low, high = risks[name]["interval"]
        print(f"  {name}: {risks[name]['probability']:.1%} (95% interval {low:.1%} to {high:.1%})")

    figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
    chances = np.array([risk["probability"] for risk in risks.values()])
    errors = abs(np.array([risk["interval"] for risk in risks.values()]).T - chances)
    ax.barh(list(risks), chances, xerr=errors, capsize=3, color="0.7")
    ax.invert_yaxis()
    ax.set_xlabel(f"risk of losing a species in {until} generations, with 95% interval")
    ax.set_title("Fluctuating fecundity on a line of length 100")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "extinction_risk.png", dpi=120)
    return {"runs": runs, "risks": risks}


if __name__ == "__main__":
    main()
