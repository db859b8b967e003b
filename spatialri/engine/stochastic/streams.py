"""Random streams. Each is a function of the seed and its purpose, never of the order of work."""

from __future__ import annotations

from typing import Any

import numpy as np

START, ENVIRONMENT, BIRTHS, SURVIVAL, EVENTS, ROUNDING, NUDGE, PULSES = range(8)


def stream(seed: int, purpose: int, *numbers: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *numbers)))


def quick_stream(seed: int, purpose: int, *numbers: int) -> np.random.Generator:
    """On NumPy's fastest generator, for where drawing is most of the work."""
    seeds = np.random.SeedSequence(seed, spawn_key=(purpose, *numbers))
    return np.random.Generator(np.random.SFC64(seeds))


def resumed(state: Any) -> np.random.Generator:
    """The stream whose `bit_generator.state` this was."""
    generator = stream(0, START)
    generator.bit_generator.state = state
    return generator
