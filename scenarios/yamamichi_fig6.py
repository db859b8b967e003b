"""Can sexual conflict within species turn a priority effect into coexistence?

Figure 6 of Yamamichi, Tsuji, Sakai and Svensson. The adaptation load e makes competition among
conspecifics grow with their density. We read the caption's a_1 and a_2 as e_1 and e_2.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

PANELS = {"a": "fig6a", "b": "fig6b"}


def main(out: Path = Path("out")):
    figure, axes = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
    answers = {}
    for ax, (letter, parameter_set) in zip(axes, PANELS.items(), strict=True):
        model = sr.catalogue.get("adaptation-load", parameter_set)
        equilibria = answers[parameter_set] = sr.equilibria(model)

        values = f"e = {model.parameters['e']}"
        stable = [one.density for one in equilibria if one.stable]
        points = " or ".join(f"({first:.3f}, {second:.3f})" for first, second in stable)
        verdict = "can" if any(point.all() for point in stable) else "cannot"
        print(f"With {values} they {verdict} coexist: densities end at {points}.")
        sr.plot.phase_portrait(equilibria, ax, upper=1.1).set_title(f"({letter}) {values}")

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "yamamichi_fig6.png", dpi=120)
    return answers


if __name__ == "__main__":
    main()
