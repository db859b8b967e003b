"""The netCDF and HDF5 libraries crash if two threads call them at once, so all calls take turns."""

from __future__ import annotations

import threading
from typing import Any

from xarray.backends import locks


class _LibraryLock:
    """xarray's own lock for HDF5, made reentrant.

    xarray takes it for some of its calls only. This is held around them all.
    """

    def __init__(self) -> None:
        self._owner, self._depth = threading.RLock(), 0
        self._xarrays: Any = locks.HDF5_LOCK

    def acquire(self, blocking: bool = True) -> bool:
        if not self._owner.acquire(blocking):
            return False
        if not self._depth and not self._xarrays.acquire(blocking):
            self._owner.release()
            return False
        self._depth += 1
        return True

    def release(self) -> None:
        self._depth -= 1
        if not self._depth:
            self._xarrays.release()
        self._owner.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        """A Dataset that is copied, or sent to another process, uses the one lock there."""
        return "LOCK"


LOCK: Any = _LibraryLock()
