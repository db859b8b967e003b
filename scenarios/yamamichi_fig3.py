"""Can competition for resources alone favour whichever species is commoner?

Figure 3 of Yamamichi, Tsuji, Sakai and Svensson: as Figure 2, but each consumer eats most of the
resource that the other needs. The start in panel a is ours.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out")):
    consumers = sr.catalogue.get("consumer-resource", "fig3")
    ending = sr.phase.fate(consumers, start=[0.04, 0.06, 1, 1])
    reduced = sr.theory.lotka_volterra(consumers)
    niche = sr.theory.niche_difference(reduced.model)
    frequency = sr.theory.frequency_dynamics(reduced.model, total=1)

    print(f"With fast resources, r = {reduced.r.round(3)} and alpha =\n{reduced.alpha.round(3)}")
    print(
        f"The niche difference is {niche.niche_difference:.3f}, and frequency dependence is "
        f"{frequency.dependence}. Outcome: {niche.region}."
    )

    figure, axes = plt.subplot_mosaic("ad;be;cf", figsize=(12, 10), layout="constrained")
    sr.plot.fate(ending, axes["a"]).set_title("(a) Consumers and resources")
    portrait = sr.plot.phase_portrait(sr.equilibria(reduced.model), axes["b"])
    portrait.set_title("(b) Lotka-Volterra")
    sr.plot.frequency_dynamics(frequency, axes["c"]).set_title("(c) Frequency dynamics")
    sr.plot.isoclines(sr.theory.isoclines(consumers), axes["d"]).set_title("(d) Zero net growth")
    sr.plot.coexistence_plane(niche, axes["e"]).set_title("(e) Niche and fitness")
    ax = sr.plot.frequency_dynamics(frequency, axes["f"], measure="advantage")
    ax.set_title("(f) Advantage of species 1")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "yamamichi_fig3.png", dpi=120)
    return {"ending": ending, "reduced": reduced, "niche": niche, "frequency": frequency}


if __name__ == "__main__":
    main()
