"""Can two species coexist when each fails to breed while it is rare?

Figure 1 of Schreiber, Yamamichi and Strauss. Like the paper, panels A and C take the limit of high
fecundity. Their axis is logarithmic here, so that the two factors of fitness add up.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

ROWS = {"AB": "fig1a", "CD": "fig1c"}


def main(out: Path = Path("out")):
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    answers = {}
    for (left, right), (letters, parameter_set) in zip(axes, ROWS.items(), strict=True):
        model = sr.catalogue.get("schreiber", parameter_set)
        fitness = sr.theory.relative_fitness(model, total=math.inf)
        equilibria = sr.equilibria(model)
        answers[parameter_set] = fitness, equilibria

        values = f"b = {model.parameters['b']}"
        thresholds = [f"{c.frequency:.3f}" for c in fitness.crossings if not c.restoring]
        together = [one.density for one in equilibria if one.stable and one.density.all()]
        for first, second in together:
            print(f"With {values} they can coexist, at densities {first:.2f} and {second:.2f}.")
        if not together:
            print(f"With {values} they cannot coexist.")
        if thresholds:
            print(
                f"    The outcome turns where species 1's frequency is {' or '.join(thresholds)}."
            )

        sr.plot.relative_fitness(fitness, left).set_title(f"({letters[0]}) {values}")
        sr.plot.phase_portrait(equilibria, right).set_title(f"({letters[1]}) {values}")

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "schreiber_fig1.png", dpi=120)
    return answers


if __name__ == "__main__":
    main()
