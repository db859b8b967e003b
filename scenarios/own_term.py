"""If females learn to refuse heterospecific males, can parapatric ranges come to overlap?

No built-in term says this, so the script writes one. Its single formula is all that the runs, the
equilibria and the front need.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


class LearnedRefusal(sr.Term):
    """Interference that weakens where females often meet heterospecific males."""

    b = sr.Parameter(0.4, "interference suffered by a naive female")
    learning = sr.Parameter(0.0, "gain in her discrimination per heterospecific")

    def birth_factor(self, focal):
        mistakes = focal.b / (1 + focal.learning * focal.heterospecifics)
        return focal.n / (focal.n + mistakes * focal.heterospecifics)


def main(out: Path = Path("out"), *, cells: int = 400):
    competitors = sr.terms.LotkaVolterra(r=1, alpha={"own": 1, "other": 0.5})
    model = sr.Model([competitors, LearnedRefusal(b=0.4), sr.terms.Mobility(m=1)])
    line = sr.Landscape.line(size=200, cells=cells)

    runs, mixtures, widening = {}, {}, {}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, learning in zip(axes, (0, 1.5, 3), strict=True):
        learner = model.with_parameters(learning=learning)
        stable = [one.density for one in sr.equilibria(learner) if one.stable]
        mixtures[learning] = [density for density in stable if min(density) > 0]
        widening[learning] = sr.front(learner).widening
        stirred = "can coexist" if mixtures[learning] else "cannot coexist"
        contact = "the boundary stays narrow"
        if widening[learning]:
            contact = f"the overlap widens at a speed of {widening[learning]:.3f}"
        print(f"With learning = {learning} they {stirred} well mixed, and in space {contact}.")

        runs[learning] = sr.simulate(learner, line, sr.initial.contact(), until=300, frames=101)
        sr.plot.space_time(runs[learning], ax).set_title(f"learning = {learning}")
    for ax in axes[:-1]:
        ax.get_legend().remove()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "own_term.png", dpi=120)
    return {"runs": runs, "mixtures": mixtures, "widening": widening}


if __name__ == "__main__":
    main()
