"""Refuse work that the memory or the disk cannot hold, before anything is allocated."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from pathlib import Path

from spatialri.errors import InputError


def require_room(needed: float, available: float, what: str, advice: str) -> None:
    if needed > available:
        raise InputError(
            f"This needs about {needed / 1e9:.3g} GB of {what}, and there is "
            f"{available / 1e9:.3g} GB. {advice}"
        )


def require_memory(needed: float, what: str, advice: str) -> None:
    require_room(needed, memory_at_hand(), f"memory for {what}", advice)


def memory_at_hand() -> float:
    """The least of the machine's memory, a limit on this process and a container's share."""
    limits = [math.inf]
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong(0)  # It stays 0 on some virtual machines.
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        limits.append(1024 * kilobytes.value)
    else:
        import resource

        with contextlib.suppress(ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return float(min(limit for limit in limits if limit > 0))
