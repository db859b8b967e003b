"""How much genetic variance saves the rarer species, and does gene flow from allopatry help?

ILLUSTRATIVE PARAMETERS. Interference fades as the two species' signals z part, which costs a
little. Three cases: well mixed; ranges in contact, with the same numbers; and, to show what
selection does where neither species is rare and no genes arrive, an isolated even mixture.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

MODEL = (
    sr.catalogue.get("kishi-nakazawa", species=["common", "rare"])
    + sr.terms.Trait("z", variance=0.15, start=[0.1, -0.1])
).with_parameters(
    r=1,
    alpha={"own": 1, "other": 0.5},
    b="0.6 * exp(-(z_1 - z_2)^2)",
    d="0.1 + 0.05 * z^2",
    m=1,
)
START = sr.initial.contact(position=5 / 9, width=0, density=0.9)
LONG = 2000


def divergence(variance, space, start):
    """How far the signals are apart at the end, where the two species meet most. 0 after a loss."""
    live = sr.Simulation(MODEL.with_parameters(variance=variance), space, start, until=LONG)
    live.advance(LONG)
    scarcer = live.density.min("species").to_numpy()
    apart = (live.traits["z"][0] - live.traits["z"][1]).to_numpy()
    return float(apart.flat[scarcer.argmax()]) if scarcer.max() > 1e-3 else 0.0


def least_variance(space, start, halvings):
    """At which the signals part by more than the width of recognition, by bisection."""
    low, high = 0.0, 0.5
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if divergence(middle, space, start) > 1 else (middle, high)
    return (low + high) / 2


def main(
    out: Path = Path("out"),
    *,
    size: float = 360,
    variances: tuple[float, ...] = (0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.15, 0.2, 0.23, 0.26, 0.3),
    halvings: int = 13,
    frames: int = 101,
    movie: bool = True,
):
    line = sr.Landscape.line(size, round(2 * size))
    cases = {
        "even mixture": (None, [0.45, 0.45]),
        "in contact": (line, START),
        "well mixed": (None, START),
    }
    apart = {name: [divergence(g, *case) for g in variances] for name, case in cases.items()}
    mixed, contact = (least_variance(space, START, halvings) for space in (None, line))
    answer = sr.compare(MODEL, line, START, until=600, frames=frames)

    low = max(index for index, variance in enumerate(variances) if variance < contact)
    isolated, swamped = (apart[name][low] for name in list(cases)[:2])
    print("With illustrative parameters:")
    print(f"  Well mixed, the rarer species is saved by a variance above {mixed:.4f}.")
    print(
        f"  Where ranges meet it keeps its own, and by t = {LONG} the two live together at a "
        f"variance above {contact:.3f}."
    )
    print(
        f"  At {variances[low]:g} their signals are {swamped:.2f} apart in the zone of contact, "
        f"and {isolated:.2f} in an isolated even mixture."
    )
    newcomers = "help" if contact < mixed else "do not help"
    genes = "hinder" if swamped < isolated else "do not hinder"
    print(f"Newcomers from allopatry {newcomers} by their numbers, and {genes} by their genes.")

    figure, axes = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")
    for ax, trait in zip(axes[:, 0], (None, "z"), strict=True):
        sr.plot.profiles(answer.spatial, ax, times=[300], trait=trait).get_legend().remove()
    axes[0, 0].set_title("Ranges in contact: variance 0.15, t = 300")
    axes[1, 0].set_title("Signals part where both live")
    sr.plot.comparison(answer, axes[0, 1])
    axes[0, 1].set_title("Variance 0.15, in space and well mixed")
    ax = axes[1, 1]
    for (name, values), style in zip(apart.items(), (":^", "-o", "--s"), strict=True):
        ax.plot(variances, values, style, color="0.2", markersize=4, label=name)
    ax.set(xlabel="additive genetic variance", ylabel="distance between the signals")
    ax.set(xlim=(0, None), title=f"Where the species meet, at t = {LONG}")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.suptitle("Rescue by character displacement (illustrative parameters)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "evolutionary_rescue.png", dpi=120)
    if movie:
        sr.animate(answer, out / "evolutionary_rescue.mp4")
    return {"mixed": mixed, "contact": contact, "apart": apart, "answer": answer}


if __name__ == "__main__":
    main()
