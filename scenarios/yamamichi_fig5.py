"""Can interference end a long coexistence without warning, and does a refuge from it help?

Figure 5 of Yamamichi, Tsuji, Sakai and Svensson. Panel a is chaotic, so its time of extinction
cannot be reproduced: we follow the paper's start and others within 1e-6 of it, and draw the first
of them that loses a consumer. Panel b has Figure 2's uptake, which the text's result needs.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spatialri as sr

START, LOST = [0.1, 0.4], 1e-6


def main(out: Path = Path("out"), *, starts: int = 100, until: int = 3000):
    # Without movement, each cell of a line is a well-mixed community of its own.
    model = sr.catalogue.get("consumer-resource-interference", "fig5a", m=0)
    nudges = np.random.default_rng(1).uniform(-1e-6, 1e-6, (starts, 2))
    nudges[0] = 0
    line = sr.Landscape.line(cells=starts)
    run = sr.simulate(model, line, list((START + nudges).T), until=until, frames=2 * until + 1)
    lost_at = run.time.where(run.density > LOST).max("time").where(run.density[-1] <= LOST)
    for name in model.species:
        times = lost_at.sel(species=name).dropna("x")
        when = f", between t = {times.min():.0f} and {times.max():.0f}" if times.size else ""
        print(f"By t = {until}, {times.size} of {starts} starts have lost {name}{when}.")

    niches = {}
    for p in (1, 0.8, 0.6):
        refuge = sr.catalogue.get("consumer-resource-interference", "fig5b", p=p)
        niche = niches[f"p = {p}"] = sr.theory.niche_difference(refuge)
        print(f"Refuge p = {p}: niche difference {niche.niche_difference:.3f}, {niche.region}.")

    figure, (top, bottom) = plt.subplots(2, 1, figsize=(9, 7), layout="constrained")
    cell = int(lost_at.notnull().any("species").argmax("x"))
    loss = float(lost_at.isel(x=cell).fillna(until).min())
    shown = run.isel(x=cell).sel(time=slice(loss - 200, loss + 60))
    for index, name in enumerate(model.species):
        top.plot(shown.time, shown.density[:, index], **sr.plot.species_style(index), label=name)
    for name, dashes in (("resource_1", "-"), ("resource_2", "--")):
        top.plot(shown.time, shown[name], dashes, color="mediumpurple", linewidth=0.6, label=name)
    top.set(xlabel="time", ylabel="density", title="(a) The end of one transient", xmargin=0)
    top.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    sr.plot.coexistence_plane(niches, bottom).set_title("(b) Refuges from interference")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "yamamichi_fig5.png", dpi=120)
    return {"run": run, "lost_at": lost_at, "niches": niches}


if __name__ == "__main__":
    main()
