"""With nothing to keep them apart, how long do two equal species last, and which one wins?

The neutral case of Dieckmann's Box 15.1, where chance ousts one species. The Box does not simulate
it, so the number of individuals, the cells in which they meet and the start are ours.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

SHARE = 0.3  # of the line that species 1 starts with


def main(
    out: Path = Path("out"),
    *,
    cells: int = 10,
    individuals: int = 100,
    until: float = 600,
    replicates: int = 200,
):
    run = sr.simulate(
        sr.catalogue.get("dieckmann-neutral"),
        sr.Landscape.line(1, cells),
        sr.initial.contact(SHARE),
        noise=sr.Noise(individuals=individuals),
        until=until,
        frames=201,
        replicates=replicates,
        tolerance=1e-3,
        seed=1,
    )
    frequency = run.frequency.isel(species=0)
    loss = sr.summary(run)["extinction"]["any"]
    print(f"By t = {until:g}, {loss['probability']:.0%} of {replicates} runs have lost a species.")
    if loss["time"]:
        print(f"The median time of that loss is {loss['time']['median']:.0f}.")
    print(
        f"Species 1 starts at a frequency of {float(frequency.isel(time=0).mean()):.2f}, "
        f"and wins {float((run['winner'] == 'species 1').mean()):.0%} of the runs."
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    sr.plot.space_time(run.sel(time=slice(0, until / 3)), left)
    left.set_title("The beginning of one run", loc="left")
    right.plot(run.time, frequency[:30].T, **sr.plot.species_style(0) | {"linewidth": 0.6})
    right.plot(run.time, frequency.mean("replicate"), "k", label=f"mean of {replicates} runs")
    right.set(xlabel="time", ylabel="frequency of species 1", xlim=(0, until))
    right.set_title(f"{min(30, replicates)} runs", loc="left")
    right.legend(loc="center right")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "dieckmann_drift.png", dpi=120)
    return run


if __name__ == "__main__":
    main()
