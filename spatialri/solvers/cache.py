"""Compile with Numba, and keep the machine code on disk.

Numba's own cache needs a source file and trusts what it reads. Here an entry is one file, named
by a hash of all that went into it, renamed into place when whole, and checked before use. So
concurrent writers are safe, and a damaged or unwritable cache only costs time.

The cache stands on Numba's private interface. Where that has changed, functions are compiled
afresh in each process, through the public one.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs

from spatialri._version import __version__

compilations: list[str] = []
"""The functions that this process had to compile."""

_ENGINE = Path(__file__).parent
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
with contextlib.suppress(AttributeError):
    # Without reference counting nothing can be allocated, and compiling is several times quicker.
    _OPTIONS |= {"_nrt": False} if numba.core.cpu.CPUTargetOptions._nrt else {}


def directory() -> Path:
    return Path(os.environ.get("SPATIALRI_CACHE_DIR") or platformdirs.user_cache_dir("spatialri"))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _toolchain() -> str:
    """Compiled code holds copies of what it calls, so any change to the engine outdates it."""
    sources = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_ENGINE.rglob("*.py"))]
    return digest(sources, __version__, numba.__version__, llvmlite.__version__, sys.version)


class _DiskCache:
    """Stands in for the cache of a Numba dispatcher. Whatever fails here counts as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, context: Any) -> Path:
        processor = context.codegen().magic_tuple()
        return directory() / f"{digest(self._name, str(signature), processor, _toolchain())}.kernel"

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            signature, context = arguments
            content = self._path(signature, context).read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, *arguments: Any) -> None:
        compilations.append(self._name)
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            signature, result = arguments
            payload, path = dumps(result._reduce()), self._path(signature, result.target_context)
            draft = path.with_suffix(f".{uuid.uuid4().hex}")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def _use_disk_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Methods that the dispatcher's own cache has beyond ours are kept."""
    with contextlib.suppress(AttributeError, TypeError):
        dispatcher._cache = type("Cache", (_DiskCache, type(dispatcher._cache)), {})(function)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Like `numba.njit`, with the disk cache, no GIL and IEEE division."""
    dispatcher = numba.njit(function, **_OPTIONS | options)
    _use_disk_cache(dispatcher, function)
    return dispatcher


def internal(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that dissolves into its caller's loop, which can then be vectorised."""
    return compiled(function, no_cpython_wrapper=True, forceinline=True, fastmath={"contract"})


def compiled_callback(function: Callable[..., Any], pointers: int) -> Any:
    """A C function of that many pointers to doubles, and two integers."""
    arguments = (numba.types.CPointer(numba.float64),) * pointers + (numba.int64,) * 2
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    try:
        from numba.core.ccallback import CFunc
        from numba.core.compiler import Compiler

        class DistinctPointers(Compiler):  # type: ignore[misc]
            """Promise LLVM that arguments do not overlap, or it vectorises no long loop."""

            def define_pipelines(self) -> Any:
                self.state.flags.noalias = True
                return super().define_pipelines()

        callback = CFunc(function, (arguments, numba.void), {}, options, DistinctPointers)
        _use_disk_cache(callback, function)
        callback.compile()
    except (ImportError, AttributeError, TypeError):
        return numba.cfunc(numba.void(*arguments), **options)(function)
    return callback
