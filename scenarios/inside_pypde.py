"""How long does an enclave last inside the range of an equal rival?

Here py-pde is in charge: the grid, fields, trackers and storage are its own, and spatialri gives
it the equation. In theory a wide disc loses the area 2 pi m per unit of time, whatever its size
and however strong the interference.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pde

import spatialri as sr


def main(out: Path = Path("out"), *, radius: float = 20, spacing: float = 0.5):
    mobility = 1
    pair = sr.catalogue.get("dieckmann-neutral", m=mobility, species=["enclave", "rival"])
    model = pair + sr.terms.FrequencyInterference(b=0.5)
    reach = radius + 10
    grid = pde.CartesianGrid([[-reach, reach]] * 2, round(2 * reach / spacing))
    disc = pde.ScalarField(grid, np.linalg.norm(grid.cell_coords, axis=-1) < radius)
    start = pde.FieldCollection([disc, 1 - disc])
    lifetime = radius**2 / (2 * mobility)

    def area(fields):
        return float((fields[0].data > fields[1].data).sum() * spacing**2)

    # py-pde's own Runge-Kutta solver, and then spatialri's stepper as one of its solvers.
    step = min(0.2 * spacing**2 / mobility, 0.2)
    solvers = {"runge-kutta": {"dt": step, "backend": "numpy"}, "spatialri": {}}
    figure, (picture, course) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    rates = {}
    for (solver, options), marker in zip(solvers.items(), "o+", strict=True):
        areas, storage = pde.DataTracker(area, interrupts=lifetime / 20), pde.MemoryStorage()
        trackers = [areas, storage.tracker(lifetime / 2)]
        model.to_pde().solve(start, 1.1 * lifetime, solver=solver, tracker=trackers, **options)
        times, sizes = np.array(areas.times), np.array(areas.data)
        wide = (times > 0) & (sizes > sizes[0] / 4)
        slope, intercept = np.polyfit(times[wide], sizes[wide], 1)
        rates[solver] = -slope
        print(
            f"With the solver {solver!r} the enclave loses an area of {-slope:.2f} per unit of "
            f"time, and is gone at about t = {-intercept / slope:.0f}."
        )
        colour = sr.plot.species_style(0)["color"]
        course.plot(times, sizes, marker, color=colour, fillstyle="none", label=solver)
    print(f"Theory gives {2 * np.pi * mobility:.2f} and t = {lifetime:.0f}.")

    sr.plot.density_map(sr.pypde.from_storage(storage, model), picture, time=lifetime / 2)
    course.plot([0, lifetime], [np.pi * radius**2, 0], color="black", linewidth=1, label="theory")
    course.set(xlabel="time", ylabel="area of the enclave")
    course.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "inside_pypde.png", dpi=120)
    return {"rates": rates}


if __name__ == "__main__":
    main()
