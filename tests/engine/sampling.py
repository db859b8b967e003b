"""Compare samples with theory, and an exact simulation of individuals to compare with."""

import numpy as np

SIGMAS = 4


def assert_mean(sample, expected, bias=0.0):
    """Along the first axis, within sampling error and a stated bias."""
    sample = np.asarray(sample, dtype=float)
    error = sample.std(axis=0) / np.sqrt(len(sample))
    np.testing.assert_array_less(abs(sample.mean(axis=0) - expected), SIGMAS * error + bias + 1e-12)


def assert_alike(sample, other):
    """Two independent samples have the same means."""
    error = np.sqrt(sum(np.var(s, axis=0) / len(s) for s in (sample, other)))
    gap = abs(np.mean(sample, axis=0) - np.mean(other, axis=0))
    np.testing.assert_array_less(gap, SIGMAS * error + 1e-12)


def gillespie(start, rates, changes, until, replicates):
    """Counts (replicate, compartment) at the end, event by event.

    `rates` gives (replicate, event) from the counts, and `changes` is (event, compartment).
    """
    generator = np.random.default_rng(0)
    counts, time = np.tile(np.array(start, dtype=float), (replicates, 1)), np.zeros(replicates)
    while (time < until).any():
        running_total = rates(counts).cumsum(axis=1)
        total = running_total[:, -1]
        time += generator.exponential(size=replicates) / (total + 1e-300)
        events = (running_total < (generator.random(replicates) * total)[:, None]).sum(axis=1)
        counts += changes[events] * (time < until)[:, None]
    return counts
