"""Does fleeing from heterospecifics keep two equal species apart?

Panel c of Dieckmann's Box 15.1 as printed, with Fickian movement, beside the form that lasts:
movement set by the place of departure, with a response that begins a little earlier. That form and
the start are ours. docs/segregation.md explains the difference.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(out: Path = Path("out"), *, cells: int = 400, until: float = 1000):
    printed = sr.catalogue.get("dieckmann-mobility")
    departure = printed.replace(movement="departure")
    models = {
        "no escape": sr.catalogue.get("dieckmann-neutral"),
        "as printed": printed,
        "by departure": departure,
        "by departure, earlier": departure.with_parameters({"threshold": 0.8}),
    }
    line = sr.Landscape.line(1, cells)
    runs = {
        label: sr.simulate(model, line, sr.initial.contact(), until=until, frames=101)
        for label, model in models.items()
    }

    layout = [["as printed", "by departure, earlier"], ["time", "time"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 6.5), layout="constrained")
    for label in layout[0]:
        sr.plot.profiles(runs[label], axes[label], times=[0, 0.03 * until, 0.1 * until, until])
        axes[label].set_title(label.capitalize(), loc="left")
    axes["as printed"].get_legend().remove()
    print(f"Segregation at t = {until:g}, where 1 is separate ranges and 0 an even mix:")
    for (label, run), dashes in zip(runs.items(), [":", "-", "-.", "--"], strict=True):
        print(f"    {label}: {float(run.segregation[-1]):.3f}, so {run.outcome}")
        axes["time"].plot(run.time, run.segregation, "k", linestyle=dashes, label=label)
    axes["time"].set(xlabel="time", ylabel="segregation", xlim=(0, until), ylim=(0, 1))
    axes["time"].legend(loc="center right", frameon=False)

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "dieckmann_mobility.png", dpi=120)
    return runs


if __name__ == "__main__":
    main()
