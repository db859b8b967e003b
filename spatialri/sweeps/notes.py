"""Collect the warnings of one point, also where a worker runs several in threads."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from spatialri.errors import SpatialriWarning

_lock, _shared = threading.Lock(), ExitStack()
_notes: dict[int, list[str]] = {}


@contextmanager
def noting() -> Iterator[list[str]]:
    """Python's filters belong to the process, so the first in sets them and the last resets."""
    with _lock:
        if not _notes:
            _shared.enter_context(warnings.catch_warnings())
            _divert()
        notes = _notes[threading.get_ident()] = []
    try:
        yield notes
    finally:
        with _lock:
            del _notes[threading.get_ident()]
            if not _notes:
                _shared.close()


def _divert() -> None:
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        notes = _notes.get(threading.get_ident())
        if notes is None or not issubclass(category, SpatialriWarning):
            usual(message, category, *rest, **named)
        elif str(message) not in notes:
            notes.append(str(message))

    warnings.simplefilter("always", SpatialriWarning)
    warnings.showwarning = show
