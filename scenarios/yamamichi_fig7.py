"""Can a species that has more daughters when it is sparse escape exclusion?

Figure 7 of Yamamichi, Tsuji, Sakai and Svensson, on local mate competition. The start in panel a
is ours. Panel b uses the resident's true density, where eq. 2.III takes an even sex ratio.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out")):
    model = sr.catalogue.get("local-mate-competition", "fig7")
    ending = sr.phase.fate(model, start=[0.001, 0.03, 1, 1])
    without = sr.catalogue.get("consumer-resource", c=model.parameters["c"])
    niches = {
        "with the load": sr.theory.niche_difference(model),
        "without it": sr.theory.niche_difference(without),
    }
    print(ending)
    for label, niche in niches.items():
        print(
            f"{label.capitalize()}: niche difference {niche.niche_difference:.3f}, {niche.region}."
        )

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
    sr.plot.fate(ending, left).set_title("(a) Consumers and resources")
    left.set_yscale("log")  # The consumers are far sparser than their resources.
    left.autoscale(axis="y")
    sr.plot.coexistence_plane(niches, right).set_title("(b) Niche and fitness")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "yamamichi_fig7.png", dpi=120)
    return {"ending": ending, "niches": niches}


if __name__ == "__main__":
    main()
