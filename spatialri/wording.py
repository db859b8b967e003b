"""Pieces of the sentences that every part prints."""

from __future__ import annotations

from collections.abc import Iterable


def listed(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    items = list(words)
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def short_time(time: float) -> str:
    """A time to four digits, or more where it takes them, as for a calendar year."""
    return f"{time:.4g}" if abs(time) < 1000 else f"{time:.1f}".removesuffix(".0")
