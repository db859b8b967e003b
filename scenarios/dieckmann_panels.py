"""Can mating behaviour alone keep two ecologically equal species in separate ranges?

Panels a to c of Dieckmann's Box 15.1. The Box gives neither its start nor its moments, so these
are ours: two ranges that meet at the middle of the line.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

PANELS = {
    "(a) Allee effect": "dieckmann-allee",
    "(b) Mortality from heterospecifics": "dieckmann-mortality",
    "(c) Escape from heterospecifics": "dieckmann-mobility",
}


def main(out: Path = Path("out"), *, cells: int = 400, until: float = 200):
    line = sr.Landscape.line(1, cells)
    figure, axes = plt.subplots(3, 1, figsize=(8, 7.5), layout="constrained")
    runs = {}
    for ax, (title, name) in zip(axes, PANELS.items(), strict=True):
        model = sr.catalogue.get(name)
        run = runs[name] = sr.simulate(model, line, sr.initial.contact(), until=until, frames=101)
        print(f"{title}: segregation is {float(run.segregation[-1]):.3f} at t = {until:g}.")
        print(f"    {run.verdict}")
        sr.plot.profiles(run, ax, times=[0, until / 100, until / 10, until])
        ax.set_title(title, loc="left")

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "dieckmann_panels.png", dpi=120)
    return runs


if __name__ == "__main__":
    main()
