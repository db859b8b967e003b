"""How narrow must a corridor be to hold back the species that wins on open ground?

To leave a corridor, a front must bulge into a half circle as wide as the corridor, and curvature
slows it by the mobility over the radius. So a thin front with the free speed c is held by a
corridor narrower than 2 m / c. A real front has a width, and slips out a little more easily.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(
    out: Path = Path("out"),
    *,
    widths: tuple[int, ...] = (6, 8, 10, 14),
    cells: tuple[int, int] = (200, 100),
    frames: int = 161,
    movie: bool = True,
):
    mobility = 1
    pair = sr.catalogue.get("dieckmann-neutral", m=mobility, species=["tolerant", "sensitive"])
    model = pair + sr.terms.FrequencyInterference(b=[0.3, 0.9])
    speed = sr.front(model).speed
    if abs(speed) > 1e-6:
        advancing, limit = model.species[0 if speed > 0 else 1], 2 * mobility / abs(speed)
        print(f"On open ground the {advancing} species advances at a speed of {abs(speed):.3f}.")
        print(f"A thin front would be held by a corridor narrower than {limit:.1f}.")
    else:
        print("On open ground neither species advances.")

    runs, fates = {}, {}
    for width in widths:
        rooms = sr.maps.corridor(width=width, length=20)
        space = sr.Landscape.rectangle(size=(100, 50), cells=cells, habitat=rooms)
        start = sr.initial.contact(position=0.3)
        run = sr.simulate(model, space, start, until=800, frames=frames, tolerance=1e-4)
        at_rest = "is held" if run.outcome == "segregated" else "is gone"
        no_winner = at_rest if run.settled else "is still moving"
        # The front starts to the left of the corridor, so only the left species has to pass it.
        ends = {model.species[0]: "passes", model.species[1]: "retreats"}
        fates[width] = ends.get(run.winner, no_winner)
        runs[width] = run.assign_attrs(title=f"Corridor {width} wide")
        winner = f", and the {run.winner} species wins" if run.winner in ends else ""
        print(f"In a corridor {width} wide the front {fates[width]}{winner}.")

    figure, axes = plt.subplot_mosaic("ab;cc", figsize=(10, 5.6), layout="constrained")
    shown = [runs[min(widths)], runs[max(widths)]]
    for key, run in zip("ab", shown, strict=True):
        sr.plot.density_map(run, axes[key], time=360)
        axes[key].set_title(f"{run.title}, {axes[key].get_title()}")
    axes["a"].get_legend().remove()
    for index, (width, run) in enumerate(runs.items()):
        style = sr.plot.species_style(1) | {"linestyle": "-", "linewidth": 0.8 * (1 + index)}
        share = run.frequency.sel(species="sensitive")
        axes["c"].plot(run.time, share, label=f"{width}: {fates[width]}", **style)
    axes["c"].set(xlabel="time", ylabel="sensitive species' frequency")
    axes["c"].legend(title="corridor's width", loc="upper left", bbox_to_anchor=(1, 1))
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "corridor.png", dpi=120)
    if movie:
        sr.animate(list(runs.values()), out / "corridor.mp4")
    return {"speed": speed, "fates": fates, "runs": runs}


if __name__ == "__main__":
    main()
