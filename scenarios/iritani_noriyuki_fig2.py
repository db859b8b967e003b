"""Does conspecific sperm precedence let two interfering ladybirds coexist?

Figure 2 of Iritani and Noriyuki: X is Harmonia yedoensis and Y is H. axyridis. The paper lays the
model in generations and its approximation in continuous time over each other; here each has a
panel, and trajectories stand for the field of arrows.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

ROWS = {"a": "fig2a", "b": "fig2b"}
TIMES = {"generations": "in generations", "continuous": "in continuous time"}


def main(out: Path = Path("out")):
    figure, axes = plt.subplots(2, 2, figsize=(10.5, 8), layout="constrained")
    answers = {}
    for row, (letter, parameter_set) in zip(axes, ROWS.items(), strict=True):
        for ax, (time, words) in zip(row, TIMES.items(), strict=True):
            model = sr.catalogue.get("iritani-noriyuki", parameter_set, time=time)
            equilibria = answers[parameter_set, time] = sr.equilibria(model)
            case = f"c = {model.parameters['c']}, {words}"
            stable = [one.density for one in equilibria if one.stable]
            points = " or ".join(f"({x:.2f}, {y:.2f})" for x, y in stable)
            verdict = "coexist" if any(point.all() for point in stable) else "cannot coexist"
            print(f"With {case}, they {verdict}: (X, Y) ends at {points}.")
            sr.plot.phase_portrait(equilibria, ax, upper=30).set_title(f"({letter}) {case}")
        row[0].get_legend().remove()

    for name, criterion in zip(model.species, sr.theory.exclusion(model).criteria, strict=True):
        if criterion.critical_c is not None:
            print(f"By eq. 5, {name} alone cannot be invaded if c > {criterion.critical_c:.3f}.")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "iritani_noriyuki_fig2.png", dpi=120)
    return answers


if __name__ == "__main__":
    main()
