"""Schreiber's model in generations, beside vectorised NumPy and SciPy's fftconvolve."""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np
from race import Line, Side, race, timed
from scipy import fft, signal, special

import spatialri as sr

FECUNDITY, COMPETITION, INTERFERENCE, COEXISTENCE = 100.0, 0.2, 0.25, 65.833333
GENERATIONS = 50
REPLICATES, VARIANCE, CORRELATION = 100_000, 0.05, -0.9
RISK, LOST = 0.125, 1e-16
"""The published model's chance that a species falls below LOST."""
CELLS, SIGMA = 1024, 4.0


def offspring(own: np.ndarray, other: np.ndarray, fecundity) -> np.ndarray:
    crowd = (own + INTERFERENCE * other) * (1 + own + COMPETITION * other)
    return fecundity * own * own / crowd


def replicates(repeats: int) -> Iterator[Line]:
    """The error is that of the risk, whose standard error is 0.001."""

    def by_numpy() -> np.ndarray:
        generator = np.random.Generator(np.random.SFC64(1))
        u, v = np.full((2, REPLICATES), COEXISTENCE)
        for _ in range(GENERATIONS):
            first, second = generator.standard_normal((2, REPLICATES)) * VARIANCE**0.5
            second = CORRELATION * first + (1 - CORRELATION**2) ** 0.5 * second
            fecundities = FECUNDITY * np.exp(first), FECUNDITY * np.exp(second)
            u, v = offspring(u, v, fecundities[0]), offspring(v, u, fecundities[1])
        return np.minimum(u, v)

    def theirs() -> tuple[float, float]:
        seconds, rarer = timed(by_numpy)
        return seconds, abs((rarer < LOST).mean() - RISK)

    def ours() -> tuple[float, float]:
        noise = sr.Noise(sd=VARIANCE**0.5, correlation=CORRELATION)
        options = {"until": GENERATIONS, "frames": 2, "replicates": REPLICATES, "seed": 1}
        run = sr.simulate(sr.catalogue.get("schreiber"), None, COEXISTENCE, noise=noise, **options)
        rarer = run.density.isel(time=-1).min("species")
        return run.stepping_seconds, abs(float((rarer < LOST).mean()) - RISK)

    work = f"{REPLICATES:,} noisy well-mixed `schreiber` replicates"
    yield from race(work, Side("spatialri", ours), {Side("NumPy", theirs): 2}, repeats, 0.004)


def dispersal(repeats: int) -> Iterator[Line]:
    """The error is the difference between the two, relative to the highest density."""
    generations, reach = 10, int(6 * SIGMA)
    start = 100 * np.random.default_rng(1).random((2, CELLS, CELLS))
    # Rounding to cells adds 1/12 to the variance.
    edges = np.arange(-reach - 0.5, reach + 1) / np.sqrt(SIGMA**2 - 1 / 12)
    shares = np.diff(special.ndtr(edges))
    kernel = np.outer(shares, shares) / shares.sum() ** 2

    def by_scipy() -> np.ndarray:
        u, v = start
        with fft.set_workers(os.cpu_count()):
            for _ in range(generations):
                born = offspring(u, v, FECUNDITY), offspring(v, u, FECUNDITY)
                padded = (np.pad(each, reach, mode="symmetric") for each in born)
                u, v = (signal.fftconvolve(each, kernel, "valid") for each in padded)
        return np.array([u, v])

    expected = by_scipy()

    def ours() -> tuple[float, float]:
        model = sr.catalogue.get("schreiber", sigma=SIGMA)
        space = sr.Landscape.rectangle(CELLS, CELLS)
        run = sr.simulate(model, space, start, until=generations, frames=2)
        return run.stepping_seconds, np.abs(
            run.density[-1].values - expected
        ).max() / expected.max()

    theirs = Side("NumPy with SciPy's fftconvolve", lambda: (timed(by_scipy)[0], np.nan))
    work = f"`schreiber` at {CELLS} x {CELLS}, Gaussian kernel of {SIGMA:g} cells"
    yield from race(work, Side("spatialri", ours), {theirs: 3}, repeats, 1e-5)
