"""How much interference, niche overlap and difference in fecundity can coexistence bear?

Figure 2 of Schreiber, Yamamichi and Strauss, with panel A's two cases side by side. The ranges are
ours. The caption omits panel D's b_2: 0.15 puts its threshold near the text's b_1 / b_2 = 3.5.
The colours are for the model's own fecundity. The paper's solid lines are for infinite fecundity,
which we approach by raising both a hundredfold.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

FECUNDITY, STRENGTH = (20, 300), (0.005, 1)
PANELS = {  # what is fixed, and what varies
    "(A) Interference alone": ({"beta": 0}, {"b": STRENGTH, "lam_1": FECUNDITY}),
    "(A) Niche overlap alone": ({"b": 0}, {"beta": STRENGTH, "lam_1": FECUNDITY}),
    "(B) Both, with equal fecundity": ({}, {"b": STRENGTH, "beta": STRENGTH}),
    "(C) Equal interference": ({"beta": 0.1}, {"b": STRENGTH, "lam_1": FECUNDITY}),
    "(D) Unequal interference": ({"beta": 0.1, "b_2": 0.15}, {"b_1": STRENGTH, "lam_1": FECUNDITY}),
}


def margins(model, changes):
    """By how much each species meets its necessary condition."""
    conditions = sr.theory.coexistence_conditions(model.with_parameters(changes))
    return [each.advantage - each.burden for each in conditions.necessary]


def at_high_fecundity(model, vary, factor=100):
    """Where coexistence is stable once all fecundities are far higher, in the same ratio."""
    fecund = model.with_parameters(lam=np.multiply(model.parameters["lam"], factor))
    scaled = {name: values * (factor if "lam" in name else 1) for name, values in vary.items()}
    return sr.theory.outcome_regions(fecund, scaled).grid["stable_frequency"].notnull().values


def main(out: Path = Path("out"), *, points: int = 45):
    figure, axes = plt.subplots(3, 2, figsize=(11, 10), layout="constrained")
    answers = {}
    for ax, (title, (fixed, ranges)) in zip(axes.flat, PANELS.items(), strict=False):
        model = sr.catalogue.get("schreiber", **fixed)
        vary = {name: np.linspace(*ends, points) for name, ends in ranges.items()}
        regions = sr.theory.outcome_regions(model, vary)
        share = float(regions.grid["stable_frequency"].notnull().mean())
        print(f"{title}: coexistence is stable in {share:.0%} of the panel.")
        sr.plot.outcome_regions(regions, ax, show="frequency").set_title(title, loc="left")
        if legend := ax.get_legend():
            legend.set(bbox_to_anchor=(0.42, 0.74), frame_on=True)  # clear of the title
        limit = at_high_fecundity(model, vary)
        ax.contour(*vary.values(), limit.T, [0.5], colors="black", linewidths=1.2)

        # The margins are linear along each row, so its two ends are enough.
        (across, _), (up, heights) = vary.items()
        ends, rows = ranges[across], heights[::2]
        margin = np.array([[margins(model, {across: x, up: y}) for x in ends] for y in rows])
        for each in margin.transpose(2, 0, 1):
            ax.contour(ends, rows, each, [0], colors="crimson", linestyles="dashed")
        answers[title] = regions.grid.assign(limit=(list(vary), limit))

    key = axes.flat[-1]
    key.plot([], [], "k", label="edge of coexistence at high fecundity")
    key.plot([], [], "--", color="crimson", label="necessary conditions, eq. 4")
    key.legend(loc="center", frameon=False, title=f"lam_2 = {model.parameters['lam']:g}")
    key.set_axis_off()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "schreiber_fig2.png", dpi=120)
    return answers


if __name__ == "__main__":
    main()
