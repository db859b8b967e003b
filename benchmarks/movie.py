"""A movie beside Matplotlib's FuncAnimation, at the same size and with the same encoder."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

import imageio_ffmpeg
import matplotlib
import numpy as np
from matplotlib import animation
from matplotlib.figure import Figure
from race import Line, Side, race, timed
from workload import PLAIN

import spatialri as sr

CELLS, FRAMES, DPI = 512, 200, 110


def by_matplotlib(run, pixels: tuple[int, int], path: Path) -> None:
    densities, times = run.density.values, run.time.values
    figure = Figure(np.divide(pixels, DPI) + 1e-6, DPI)
    ax = figure.subplots()
    image = ax.imshow(densities[0, 0], vmin=0, vmax=1, origin="lower", interpolation="nearest")
    figure.colorbar(image, label="frequency")
    ax.set(xlabel="x", ylabel="y")

    def update(index: int) -> None:
        image.set_data(densities[index, 0] / densities[index].sum(axis=0))
        ax.set_title(f"t = {times[index]:.1f}")

    with matplotlib.rc_context({"animation.ffmpeg_path": imageio_ffmpeg.get_ffmpeg_exe()}):
        writer = animation.FFMpegWriter(25, extra_args=["-preset", "veryfast", "-crf", "21"])
        animation.FuncAnimation(figure, update, len(times)).save(path, writer, dpi=DPI)


def beside_matplotlib(repeats: int) -> Iterator[Line]:
    run = PLAIN.simulate(CELLS, 1e-3, frames=FRAMES)
    with tempfile.TemporaryDirectory() as folder:
        path = sr.animate(run.isel(time=[0, 1]), Path(folder, "movie.mp4"))
        reader = imageio_ffmpeg.read_frames(str(path))
        pixels = next(reader)["size"]
        reader.close()
        ours = Side("spatialri", lambda: (timed(lambda: sr.animate(run, path))[0], np.nan))
        theirs = Side(
            "Matplotlib's FuncAnimation",
            lambda: (timed(lambda: by_matplotlib(run, pixels, path))[0], np.nan),
        )
        yield from race(f"A {FRAMES}-frame movie of {CELLS} x {CELLS}", ours, {theirs: 5}, repeats)
