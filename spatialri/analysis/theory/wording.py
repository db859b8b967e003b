"""Numbers and lists as the sentences give them."""

from __future__ import annotations

import math
from collections.abc import Iterable


def figure(value: float) -> str:
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return f"{value + 0.0:.5g}"


def point(values: Iterable[float]) -> str:
    return f"({', '.join(f'{value + 0.0:.6g}' for value in values)})"


def capitalised(sentence: str) -> str:
    """Only for sentences that may start with "species 1": a name of the user's keeps its case."""
    return "S" + sentence[1:] if sentence.startswith("species ") else sentence


def paragraph(sentences: Iterable[str]) -> str:
    return "\n".join(capitalised(sentence) for sentence in sentences if sentence)
