"""How does sharing out resources become an advantage for the rarer species?

Figure 2 of Yamamichi, Tsuji, Sakai and Svensson: one community as consumers and resources, as
Lotka-Volterra competitors, and as a frequency. The start in panel a is ours.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out")):
    consumers = sr.catalogue.get("consumer-resource", "fig2")
    ending = sr.phase.fate(consumers, start=[0.05, 0.4, 1, 1])
    reduced = sr.theory.lotka_volterra(consumers)
    grey = reduced.model.with_parameters({"alpha_11": 1.01, "alpha_12": 0.69})
    models = {"panels a to d": reduced.model, "unequal competitors": grey}
    niches = {label: sr.theory.niche_difference(model) for label, model in models.items()}
    frequency, unequal = (sr.theory.frequency_dynamics(m, total=1) for m in models.values())

    print(f"With fast resources, r = {reduced.r.round(3)} and alpha =\n{reduced.alpha.round(3)}")
    for label, niche in niches.items():
        print(
            f"{label.capitalize()}: the niche difference is {niche.niche_difference:.3f} and the "
            f"fitness difference {niche.fitness_difference:z.3f}. Outcome: {niche.region}."
        )

    figure, axes = plt.subplot_mosaic("ad;be;cf", figsize=(12, 10), layout="constrained")
    sr.plot.fate(ending, axes["a"]).set_title("(a) Consumers and resources")
    portrait = sr.plot.phase_portrait(sr.equilibria(reduced.model), axes["b"], upper=1)
    portrait.set_title("(b) Lotka-Volterra")
    sr.plot.frequency_dynamics(frequency, axes["c"]).set_title("(c) Frequency dynamics")
    sr.plot.isoclines(sr.theory.isoclines(consumers), axes["d"]).set_title("(d) Zero net growth")
    sr.plot.coexistence_plane(niches, axes["e"]).set_title("(e) Niche and fitness")
    ax = sr.plot.frequency_dynamics(frequency, axes["f"], measure="advantage")
    ax.plot(unequal.curves["frequency"], unequal.curves["advantage"], ":", color="0.4")
    ax.set_title("(f) Dotted: unequal competitors")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "yamamichi_fig2.png", dpi=120)
    return {"ending": ending, "reduced": reduced, "niches": niches, "frequency": frequency}


if __name__ == "__main__":
    main()
