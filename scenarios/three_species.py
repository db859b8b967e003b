"""Can three species persist if each interferes most with the next, in a ring?

No species can invade another when rare, so well mixed only one is left. In space each range
advances into the next, as in rock, paper, scissors. Where all three meet they wind into spirals.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr


def main(
    out: Path = Path("out"),
    *,
    size: int = 200,
    until: float = 600,
    frames: int = 151,
    movie: bool = True,
):
    # The row suffers from the column: B from A, C from B and A from C.
    ring = sr.terms.FrequencyInterference(b=[[0, 0.1, 1], [1, 0, 0.1], [0.1, 1, 0]])
    model = sr.catalogue.get("dieckmann-neutral", m=1, species=["A", "B", "C"]) + ring
    plane = sr.Landscape.rectangle(size=size, cells=round(1.25 * size))  # a front is about 4 wide
    start = sr.initial.random(grain=8)

    speeds = {}
    for first, second in ("AB", "BC", "CA"):
        speeds[first] = sr.front(model, species=[first, second]).speed
        print(f"The front of {first} against {second} has a speed of {speeds[first]:+.3f}.")
    answer = sr.compare(model, plane, start, until=until, frames=frames, tolerance=1e-3, seed=1)
    print(answer.verdict)

    figure, axes = plt.subplot_mosaic("ab;ac", figsize=(11, 4.6), layout="constrained")
    sr.plot.density_map(answer.spatial, axes["a"])
    runs = {"In space": answer.spatial, "Well mixed": answer.well_mixed}
    for key, (title, run) in zip("bc", runs.items(), strict=True):
        sr.plot.time_series(run, axes[key], measure="frequency").set_title(title)
    axes["c"].get_legend().remove()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "three_species.png", dpi=120)
    if movie:
        titled = [run.assign_attrs(title=title) for title, run in runs.items()]
        sr.animate(titled, out / "three_species.mp4")
    return {"speeds": speeds, "spatial": answer.spatial, "well_mixed": answer.well_mixed}


if __name__ == "__main__":
    main()
