"""Can two ranges stay parapatric where well-mixed theory says that the species coexist?

In the model of Schreiber, Yamamichi and Strauss, coexistence is stable under weak interference b,
but so is each species alone. Where two ranges meet, a stable mixture must also win ground from
the pure ranges on either side, and that takes weaker interference still.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr


def main(out: Path = Path("out"), *, cells: int = 400, frames: int = 151, movie: bool = True):
    model = sr.catalogue.get("schreiber", lam=100, alpha=1, beta=0.2, sigma=1)

    def coexist(b):
        found = sr.equilibria(model.with_parameters(b=b))
        return any(one.stable and min(one.density) > 0 for one in found)

    def widening(b):
        return sr.front(model.with_parameters(b=b), tolerance=1e-3).widening or 0

    stable_below, spreads_below = highest(coexist), highest(widening)
    between = " Between the two, ranges stay parapatric." if spreads_below < stable_below else ""
    print(
        f"Well mixed, coexistence is stable up to b = {stable_below:.3f}. From a contact it "
        f"spreads up to b = {spreads_below:.3f}.{between}"
    )

    line, runs = sr.Landscape.line(size=100, cells=cells), []
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    strengths = np.append(np.linspace(0.5, 1, 8) * spreads_below, 1.2 * stable_below)
    axes[0].plot(strengths, [widening(b) for b in strengths], color="black")
    axes[0].axvspan(spreads_below, stable_below, color="0.85")
    axes[0].set(xlabel="interference b", ylabel="speed at which overlap widens")
    axes[0].set_title("Grey: stable, yet parapatric")
    for ax, b in zip(axes[1:], (0.3, 0.45), strict=True):
        meeting = model.with_parameters(b=b)
        run = sr.simulate(meeting, line, sr.initial.contact(), until=150, frames=frames)
        title = f"b = {b}: mixture {'stable' if coexist(b) else 'unstable'}"
        sr.plot.space_time(run, ax).set_title(title)
        runs.append(run.assign_attrs(title=title))
    axes[1].get_legend().remove()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "parapatry.png", dpi=120)
    if movie:
        sr.animate(runs, out / "parapatry.mp4")
    return {"stable_below": stable_below, "spreads_below": spreads_below, "runs": runs}


def highest(holds, low=0.0, high=1.0):
    """The highest value for which something holds, by halving the interval."""
    while high - low > 2e-4:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return (low + high) / 2


if __name__ == "__main__":
    main()
