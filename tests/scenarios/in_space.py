"""Plain NumPy solutions that share no code with the package, and checks on a scenario's files."""

from pathlib import Path

import imageio_ffmpeg
import numpy as np
from scipy.ndimage import laplace

import spatialri as sr

SCENARIOS = Path(__file__).parents[2] / "scenarios"


def euler(start, growth, mobility, cell, until, step, edges="nearest"):
    """Diffusion and per-capita growth. The first axis is the species."""
    n = np.array(start, dtype=float)
    for _ in range(round(until / step)):
        spread = np.array([laplace(one, mode=edges) for one in n])
        n += step * (n * growth(n) + mobility / cell**2 * spread)
    return n


def equivalents(b):
    """The growth of neutral competitors, of which the row suffers `b` from the column."""
    weights = np.asarray(b) + np.eye(len(b))
    return lambda n: n / (np.tensordot(weights, n, 1) + 1e-300) - n.sum(axis=0)


def assert_file_says_the_same(name, run, changes):
    """The TOML file, brought to the test's size, is the scenario that the script ran."""
    described = sr.Scenario.load(SCENARIOS / f"{name}.toml", changes)
    ran = sr.Scenario.load(run)
    np.testing.assert_array_equal(described.space.mask, ran.space.mask)
    tables = [described.seeded(run.seed).tables(), ran.tables()]
    for each in tables:  # A script's habitat spells out defaults that a file leaves unsaid.
        each["space"].pop("habitat", None)
    assert tables[0] == tables[1]


def assert_filmed(folder, name, frames):
    assert imageio_ffmpeg.count_frames_and_secs(folder / "out" / f"{name}.mp4")[0] == frames
