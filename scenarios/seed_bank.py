"""Two annual plants with seed banks: does the bank slow exclusion by interference, or prevent it?

ILLUSTRATIVE PARAMETERS: those of Schreiber et al.'s Fig. 1C, and a made-up bank. A rare plant gets
only the other's pollen, so it sets no seed and lives on its bank alone. That shrinks in every
generation, by the factor seed_survival * (1 - germination).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

SURVIVAL = 0.9


def plants(germination):
    bank = sr.terms.SeedBank(germination=germination, seed_survival=SURVIVAL)
    return sr.catalogue.get("schreiber", "fig1c", species=["native", "alien"]) + bank


def main(
    out: Path = Path("out"),
    *,
    cells: tuple[int, int] = (144, 96),
    germinations: tuple[float, ...] = (1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05),
    frames: int = 101,
    movie: bool = True,
):
    speeds, mixed = {}, {}
    for share in germinations:
        speeds[share] = -sr.front(plants(share)).speed
        mixed[share] = sr.simulate(plants(share), None, sr.initial.contact(), until=600, frames=601)
    lost = {share: float(run.extinction_time[0]) for share, run in mixed.items()}

    space = sr.Landscape.rectangle((72, 48), cells)
    start = sr.initial.patch(centre=(0, 24), radius=16, species="alien")
    runs = {
        title: sr.simulate(plants(share), space, start, until=200, frames=frames).assign_attrs(
            title=title
        )
        for title, share in {"No seed bank": 1, "30% germinate": 0.3}.items()
    }

    print("With illustrative parameters:")
    for share in germinations:
        print(
            f"  At germination {share:<4g} the alien advances {speeds[share]:.3f} a generation. "
            f"Well mixed, the native is lost in generation {lost[share]:.0f}."
        )
    always = np.isfinite(list(lost.values())).all() and min(speeds.values()) > 0
    print("The bank slows exclusion, " + ("but never prevents it." if always else "or stops it."))

    figure, axes = plt.subplots(2, 2, figsize=(10, 6.4), layout="constrained")
    for ax, (title, run) in zip(axes[0], runs.items(), strict=True):
        sr.plot.density_map(run, ax, time=100, stage="adult")
        ax.set_title(f"{title}, {ax.get_title()}")
    axes[0, 0].get_legend().remove()
    left, right = axes[1]
    left.plot(list(speeds), list(speeds.values()), "o-", color="0.2")
    left.set(xlabel="germination", ylabel="advance of the alien\nper generation")
    left.set(xlim=(0, None), ylim=(0, None), title="In space")
    for share, shade in zip(germinations, np.linspace(0, 0.75, len(germinations)), strict=True):
        native = mixed[share].density[:, 0]
        right.semilogy(native.time, native.where(native > 0), color=f"{shade}", label=f"{share:g}")
    right.set(xlabel="generation", ylabel="native plants and seeds", title="Well mixed")
    right.set(xlim=(0, 1.1 * np.nanmax(list(lost.values()))), ylim=(1e-4, 1e3))
    right.legend(title="germination", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    figure.suptitle("A seed bank and exclusion by interference (illustrative parameters)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "seed_bank.png", dpi=120)
    if movie:
        sr.animate(list(runs.values()), out / "seed_bank.mp4", stage="adult")
    return {"speeds": speeds, "lost": lost, "mixed": mixed, "runs": runs}


if __name__ == "__main__":
    main()
