"""Over assortment and hybrid fitness, do sister species fuse, segregate or exclude each other?

The question that Dieckmann's Box leaves open: for ecological equivalents, and with a niche
difference. Two ranges of slightly unequal size meet on a line. This is the sweep of fusion.toml.
"""

from collections import Counter
from pathlib import Path

import spatialri as sr

SCENARIO = Path(__file__).with_suffix(".toml")
NICHES = {1: "Ecological equivalents", 0.55: "With a niche difference"}


def main(out: Path = Path("out"), *, assortment="0:1:11", fitness="0:1:11", workers=None):
    vary = {"assortment": assortment, "hybrid_fitness": fitness, "alpha.other": list(NICHES)}
    sweep = sr.sweep(SCENARIO, vary, workers=workers)
    for alpha, title in NICHES.items():
        part = sweep.sel({"alpha.other": alpha})
        print(f"{title} (alpha.other = {alpha:g}), at {part.spatial_outcome.size} points:")
        for place, ends in (
            ("In space", part.spatial_outcome),
            ("Well mixed", part.well_mixed_outcome),
        ):
            counts = Counter(ends.values.ravel()).most_common()
            fused = (ends == "fused").any("assortment")
            print(
                f"  {place}: {', '.join(f'{kind} at {count}' for kind, count in counts)}. Fusion "
                f"needs a hybrid fitness of {float(ends.hybrid_fitness[fused].min()):g} or more."
            )

    values = {"assortment": 0.1, "hybrid_fitness": 0.99, "space": "none", "run.frames": 1001}
    passing = sr.simulate(sr.Scenario.load(SCENARIO, values))
    print(
        "Among equivalents fusion is otherwise a transient. Well mixed, at assortment 0.1 and "
        f"fitness 0.99, hybrids reach {float(passing.hybrid_share.max()):.0%}, and one species is "
        f"lost at t = {float(passing.extinction_time.max()):.0f}."
    )
    figure = sr.plot.phase_diagram(sweep.assign_attrs(title="Sister species that cross"))
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "fusion.png", dpi=120)
    return {"sweep": sweep, "passing": passing}


if __name__ == "__main__":
    main()
