"""How do sister species that start scattered at random divide a habitat between them?

Runs dieckmann-mosaic.toml, and draws the README's picture and movies/dieckmann-mosaic.mp4.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spatialri as sr

here = Path(__file__).parent
run = sr.simulate(sr.Scenario.load(here / "dieckmann-mosaic.toml"))
print(run.verdict)

figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="compressed")
for ax, time in zip(axes, (2, 20, 100), strict=True):
    sr.plot.density_map(run, ax, time=time).label_outer()
for ax in axes[:-1]:
    ax.get_legend().remove()
figure.savefig(here.parent / "docs/images/mosaic.png", dpi=90)
sr.animate(run, here.parent / "movies/dieckmann-mosaic.mp4")
