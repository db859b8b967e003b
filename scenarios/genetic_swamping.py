"""A rare native among a common invader, with which it crosses. How is it lost, and how soon?

ILLUSTRATIVE PARAMETERS. The two are alike, but that the invader has 2% more offspring. The native
holds one stand, an eighth of the habitat. Its hybrids either mostly survive, or mostly die.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

MODEL = (
    sr.catalogue.get("dieckmann-neutral", species=["native", "invader"])
    + sr.terms.Hybridisation(assortment=0.2, hybrid_fitness=0.95)
).with_parameters(b=[1, 1.02], m=1)
LEFT = 0.1


def decline(run):
    """When pure natives have fallen to the share LEFT, and the share of their genes left then."""
    pure = run.genotype_total.sel(genotype="native").to_numpy()
    genes = run.total.sel(species="native").to_numpy()
    time = np.interp(-LEFT, -pure / pure[0], run.time)
    return time, np.interp(time, run.time, genes / genes[0])


def main(
    out: Path = Path("out"),
    *,
    cells: tuple[int, int] = (180, 120),
    frames: int = 101,
    movie: bool = True,
):
    space = sr.Landscape.rectangle((120, 80), cells)
    start = sr.initial.patch(species="native", radius=20)
    times = [*np.linspace(0, 200, frames), 600]
    runs = {}
    print("With illustrative parameters:")
    for fitness in (0.95, 0.1):
        model = MODEL.with_parameters(hybrid_fitness=fitness)
        early = sorted({*times, *np.linspace(0, 20, 81)})  # Well mixed, it happens sooner.
        mixed = sr.simulate(model, space, start, until=600, frames=early, well_mixed=True)
        runs[fitness] = sr.simulate(model, space, start, until=600, frames=times), mixed
        for place, run in zip(("In space", "Well mixed"), runs[fitness], strict=True):
            time, genes = decline(run)
            print(
                f"  {place}, at a hybrid fitness of {fitness:g}, the native is lost by "
                f"{run.lost_by.sel(species='native').item()}. Pure natives are down to {LEFT:.0%} "
                f"at t = {time:.3g}, with {genes:.0%} of their genes still there."
            )
    delays = [decline(spatial)[0] / decline(mixed)[0] for spatial, mixed in runs.values()]
    print(
        f"In their stand, pure natives last {min(delays):.0f} to {max(delays):.0f} times as long."
    )

    figure, axes = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")
    for (above, below), (fitness, (spatial, mixed)) in zip(axes.T, runs.items(), strict=True):
        sr.plot.density_map(spatial, above, time=40)
        above.set_title(f"Hybrid fitness {fitness:g}, {above.get_title()}")
        for run, style, place in ((spatial, "-", "in space"), (mixed, "--", "well mixed")):
            pure, genes = run.genotype_total[:, 0], run.total[:, 0]
            below.plot(run.time, pure / pure[0], style, color="0.1", label=f"pure natives, {place}")
            below.plot(
                run.time, genes / genes[0], style, color="0.65", label=f"native genes, {place}"
            )
        below.set(xlabel="time", ylabel="share of the start", xlim=(0, 200), ylim=(0, 1.02))
        below.set_title(f"Lost by {spatial.lost_by[0].item()}")
    axes[0, 0].get_legend().remove()
    axes[1, 1].legend(frameon=False)
    figure.suptitle("A rare native is swamped (illustrative parameters)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "genetic_swamping.png", dpi=120)
    if movie:
        shown = [
            run.isel(time=slice(-1)).assign_attrs(title=f"Hybrid fitness {fitness:g}")
            for fitness, (run, _) in runs.items()
        ]
        sr.animate(shown, out / "genetic_swamping.mp4")
    return {"runs": runs, "declines": {w: [*map(decline, both)] for w, both in runs.items()}}


if __name__ == "__main__":
    main()
