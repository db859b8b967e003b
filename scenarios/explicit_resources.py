"""Does interference keep a consumer from food that its competitor leaves uneaten?

Two consumers each prefer one of two resources, as in Figure 2 of Yamamichi et al. That difference
lets each invade the other's range. With interference, strays find no mates, and the resource that
they would have used stands plentiful just across the boundary.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out"), *, cells: int = 400):
    consumers = sr.catalogue.get("consumer-resource", m=1)
    line = sr.Landscape.line(size=100, cells=cells)

    runs = {}
    figure, axes = plt.subplots(2, 2, figsize=(9, 5), sharey="row", layout="constrained")
    for (above, below), b in zip(axes.T, (0, 0.2), strict=True):
        model = consumers + sr.terms.FrequencyInterference(b=b)
        runs[b] = sr.simulate(model, line, sr.initial.contact(), until=400)
        end = runs[b].isel(time=-1)
        left = end.isel(x=0)
        print(
            f"With interference b = {b} the consumers end {runs[b].outcome}, at a mean total "
            f"density of {float(end.mean_density.sum()):.3f}. At the first one's end of the line, "
            f"the resources stand at {float(left.resource_1):.3f} and {float(left.resource_2):.3f}."
        )
        for index, name in enumerate(end.species.values):
            style = sr.plot.species_style(index)
            above.plot(end.x, end.density[index], label=name, **style)
            food = f"resource_{index + 1}"
            below.plot(end.x, end[food], label=f"preferred by {name}", **style)
        above.set(title=f"Interference b = {b}", xlabel="x", ylabel="consumer density")
        below.set(xlabel="x", ylabel="resource density")
    for ax in axes[:, 0]:
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
        ax.legend(loc="best")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "explicit_resources.png", dpi=120)
    return {"runs": runs}


if __name__ == "__main__":
    main()
