"""Share compiled calls, which hold no GIL, among threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any


def available(wanted: int | None) -> int:
    """Unless told, as many as Numba would take."""
    import numba

    return wanted or int(numba.config.NUMBA_NUM_THREADS)


def shares(count: int, parts: int) -> list[tuple[int, int]]:
    """Nearly equal ranges that cover range(count)."""
    parts = max(1, parts)
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def in_parallel(function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
    """The result for each list of arguments. This thread takes the first."""
    if len(calls) == 1:
        return [function(*calls[0])]
    others = [_pool(len(calls) - 1, os.getpid()).submit(function, *call) for call in calls[1:]]
    try:
        return [function(*calls[0]), *(other.result() for other in others)]
    except BaseException:  # After Ctrl-C nobody may still be writing to the arrays.
        wait(others)
        raise


def meanwhile(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start a call that writes to nothing shared, on a thread that `in_parallel` never needs."""
    return _pool(1, os.getpid(), "meanwhile").submit(function, *arguments)


@cache
def _pool(threads: int, process: int, name: str = "parallel") -> ThreadPoolExecutor:
    """Keyed by process as well, because a forked child inherits no running threads."""
    return ThreadPoolExecutor(threads, f"spatialri-{name}")
