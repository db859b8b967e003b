"""Aedes albopictus displaces A. aegypti by satyrisation, until only a town shelters it. Which
weekly release of sterile A. albopictus males turns the front back?

ILLUSTRATIVE PARAMETERS: none is fitted to these mosquitoes. Larvae compete, males of the wrong
species sterilise females, and the eggs of A. albopictus dry out in town. Time is in days, length in
kilometres, and density per hectare.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import spatialri as sr
from spatialri import terms

YEAR, RELEASE = 364, 130
SEASON = f"1 - 0.6*cos(2*pi*t/{YEAR})"
MODEL = sr.Model(
    [
        terms.Birth(b=["2 * season", "2 * season * (1 - 0.8*town)"]),
        terms.Death(d=0.1),
        terms.Mobility(m=0.005),
        terms.FrequencyInterference(b=[0.5, 0.05]),
        terms.Juveniles(name="larva", maturation=0.08, juvenile_death=0.05),
        terms.LogisticCrowding(K=300, stage="larva"),
        terms.Sexes(male_death_factor=1.5),
        terms.SterileMales(sterile_death=0.25, competitiveness=0.5),
    ],
    species=["A. aegypti", "A. albopictus"],
)


def weekly(males, first=0):
    return sr.Event(time=first, every=7, species="A. albopictus", stage="sterile", add=males)


def advance(males, cells):
    """How far A. albopictus gains in open country in its second year, in kilometres."""
    line = sr.Landscape.line(16, cells, layers={"season": SEASON, "town": 0})
    run = sr.simulate(MODEL, line, events=weekly(males), frames=[YEAR, 2 * YEAR], tolerance=1e-4)
    before, after = sr.fronts.front_position(run).position.to_numpy()
    return before - after


def main(
    out: Path = Path("out"),
    *,
    cells: tuple[int, int] = (120, 60),
    transect: int = 320,
    releases: tuple[float, ...] = (0, 30, 60, 90, 120),
    years: int = 3,
    frames: int = 157,
    movie: bool = True,
):
    gains = [advance(males, transect) for males in releases]
    turned = int(np.argmax(np.less(gains, 0)))
    needed = brentq(advance, releases[turned - 1], releases[turned], args=transect, xtol=0.5)

    layers = {"season": SEASON, "town": "(x - 2)^2 + (y - 3)^2 < 1.5^2"}
    space = sr.Landscape.rectangle((12, 6), cells, layers=layers)
    start = sr.initial.contact(0.5)
    settings = {"events": weekly(RELEASE, years * YEAR), "until": 2 * years * YEAR}
    settings |= {"frames": frames, "tolerance": 1e-3}
    run, mixed = (
        sr.simulate(MODEL, space, start, well_mixed=each, **settings) for each in (False, True)
    )
    females = run.stage_density.sel(stage="female")
    held = 72 * (females[:, 0] > females[:, 1]).mean(["x", "y"])

    print("With illustrative parameters, not fitted to these species:")
    print(f"Without a release, A. albopictus advances {gains[0]:.1f} km a year in open country.")
    print(
        f"A weekly release of {needed:.0f} sterile males per hectare stops it; more turn it back."
    )
    print(
        f"On the map, A. aegypti holds {held[frames // 2]:.0f} of 72 square km after {years} "
        f"years, and {held[-1]:.0f} after as many years of releasing {RELEASE}."
    )
    for name, day in zip(MODEL.species, mixed.extinction_time.to_numpy(), strict=True):
        print(f"Well mixed, {name}", f"is lost on day {day:.0f}." if day > 0 else "persists.")

    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    titles = ("Before the releases", f"After {years} years of {RELEASE} a week")
    for ax, time, title in zip(axes[0], (years * YEAR, 2 * years * YEAR), titles, strict=True):
        sr.plot.density_map(run, ax, time=time).set(title=title, xlabel="km", ylabel="km")
        ax.add_patch(plt.Circle((2, 3), 1.5, fill=False, linewidth=0.8))
    axes[0, 0].get_legend().remove()
    left, right = axes[1]
    left.axhline(0, color="0.7", linewidth=0.8)
    left.plot(releases, gains, "o-", color="0.2")
    left.annotate(f"stops at {needed:.0f}", (needed, 0), (6, 6), textcoords="offset points")
    left.set(
        xlabel="sterile males per hectare and week", ylabel="advance of A. albopictus\n(km a year)"
    )
    right.axvspan(years, 2 * years, color="0.92", label="releases")
    right.plot(run.time / YEAR, held, color="0.2")
    right.set(xlabel="year", ylabel="range of A. aegypti (km²)", ylim=(0, None))
    right.legend(frameon=False)
    figure.suptitle("Illustrative parameters, not fitted to these species. The circle is the town.")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "mosquitoes.png", dpi=120, bbox_inches="tight")
    if movie:
        titled = run.assign_attrs(title=f"Releases from day {years * YEAR} (illustrative)")
        sr.animate(titled, out / "mosquitoes.mp4")
    return {"gains": gains, "needed": needed, "held": held, "run": run, "mixed": mixed}


if __name__ == "__main__":
    main()
