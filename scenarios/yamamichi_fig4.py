"""Can reproductive interference exclude a species that has a niche of its own?

Figure 4 of Yamamichi, Tsuji, Sakai and Svensson, with Kishi and Nakazawa's model. The caption does
not say which values panel c has, so it is drawn for those of both a and b.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

ROWS = {"a": "fig4a", "b": "fig4b"}


def main(out: Path = Path("out")):
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    answers = {}
    for (left, right), (letter, parameter_set) in zip(axes, ROWS.items(), strict=True):
        model = sr.catalogue.get("kishi-nakazawa", parameter_set)
        equilibria = sr.equilibria(model)
        frequency = sr.theory.frequency_dynamics(model, total=1)
        answers[parameter_set] = equilibria, frequency

        values = f"b = {model.parameters['b']}"
        stable = [one.density for one in equilibria if one.stable]
        points = " or ".join(f"({first:.3f}, {second:.3f})" for first, second in stable)
        verdict = "can" if any(point.all() for point in stable) else "cannot"
        print(f"With {values} they {verdict} coexist: densities end at {points}.")

        sr.plot.phase_portrait(equilibria, left).set_title(f"({letter}) {values}")
        title = f"(c) for ({letter}): {values}, total density 1"
        sr.plot.frequency_dynamics(frequency, right).set_title(title)

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "yamamichi_fig4.png", dpi=120)
    return answers


if __name__ == "__main__":
    main()
