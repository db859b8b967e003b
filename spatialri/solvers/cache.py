"""Compile with Numba, and keep the machine code on disk.

Numba's own cache needs a source file and trusts what it reads. Here an entry is one file, named
by a hash of all that went into it, renamed into place when whole, and checked before use. So
concurrent writers are safe, and a damaged or unwritable cache only costs time.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys

compilations: list[str] = []
"""The functions that this process had to compile."""

# Without reference counting nothing can be allocated, and compiling is several times quicker.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}


def directory() -> Path:
    return Path(os.environ.get("SPATIALRI_CACHE_DIR") or platformdirs.user_cache_dir("spatialri"))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _toolchain(module: str) -> str:
    """Compiled code holds copies of what it calls, so it is outdated by all that it imports."""
    sources, wanted = {}, {module.rpartition(".")[2]}
    while wanted:
        path = Path(__file__).with_name(f"{wanted.pop()}.py")
        if path.stem not in sources and path.is_file():
            sources[path.stem] = text = path.read_text("utf-8")
            imports = re.findall(r"from spatialri\.solvers(?:\.(\w+)| import (.*))", text)
            wanted |= set(re.findall(r"\w+", str(imports)))
    return digest(sorted(sources.items()), numba.__version__, llvmlite.__version__, sys.version)


class _DiskCache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, context: Any) -> Path:
        processor = context.codegen().magic_tuple()
        key = digest(self._name, str(signature), processor, _toolchain(self._module))
        return directory() / f"{key}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            content = self._path(signature, context).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        compilations.append(self._name)
        payload = serialize.dumps(result._reduce())
        path = self._path(signature, result.target_context)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Like `numba.njit`, with the disk cache, no GIL and IEEE division."""
    dispatcher = numba.njit(function, **_OPTIONS | options)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def internal(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return compiled(function, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that dissolves into its caller's loop, which can then be vectorised."""
    return compiled(function, no_cpython_wrapper=True, forceinline=True, fastmath={"contract"})


class _DistinctPointers(compiler.Compiler):  # type: ignore[misc]
    """Promise LLVM that arguments do not overlap, or it gives up on loops over many arrays."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def compiled_callback(function: Callable[..., Any], pointers: int) -> Any:
    """A C function of that many pointers to doubles, and two integers."""
    arguments = (numba.types.CPointer(numba.float64),) * pointers + (numba.int64,) * 2
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    callback = CFunc(function, (arguments, numba.void), {}, options, _DistinctPointers)
    callback._cache = _DiskCache(function)
    callback.compile()
    return callback
