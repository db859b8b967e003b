"""Compile with Numba, keep the machine code on disk, and run it on threads.

Numba's own cache needs a source file and trusts what it reads. Here an entry is one file, named
by a hash of all that went into it, renamed into place when whole, and checked before use. So
concurrent writers are safe, and a damaged or unwritable cache only costs time. The hash covers
the sources of `engine/`, so compiled code may read no constant or function from elsewhere.

The cache stands on Numba's private interface. Where that has changed, functions are compiled
afresh in each process, through the public one.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite
import numba
import numpy as np
import platformdirs
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from spatialri._version import __version__
from spatialri.model.numeric import COMMON_NAMES, MATH_FUNCTIONS

Indices: TypeAlias = NDArray[np.integer[Any]]

compilations: list[str] = []
"""The functions that this process had to compile."""

_ENGINE = Path(__file__).parents[1]
# Unless it is set, fastmath is inherited from the first caller, and with it the rounding.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True, "fastmath": False}
with contextlib.suppress(AttributeError):
    # Without reference counting nothing can be allocated, and compiling is several times quicker.
    _OPTIONS |= {"_nrt": False} if numba.core.cpu.CPUTargetOptions._nrt else {}
_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.42860682030941723212e-6
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


def directory() -> Path:
    return Path(os.environ.get("SPATIALRI_CACHE_DIR") or platformdirs.user_cache_dir("spatialri"))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _toolchain() -> str:
    """Compiled code holds copies of what it calls, so any change to the engine outdates it."""
    sources = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_ENGINE.rglob("*.py"))]
    versions = (__version__, numba.__version__, llvmlite.__version__, sys.version)
    return digest(sources, COMMON_NAMES, *versions)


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
    arguments = (types.CPointer(numba.float64),) * pointers + (numba.int64,) * 2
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


# Intrinsics: the branch-free operations that compiled loops are written in.
def _where(context: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, _, args: builder.select(*args)


def _picker(comparison: str) -> Any:
    """The second argument if `first comparison second`, else the first, even if that is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *args), args[1], args[0])

    return intrinsic(lambda context, a, b: (types.float64(types.float64, types.float64), generate))


def _reinterpreter(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


def _call(context: Any, address: Any, arguments: Any) -> Any:
    """Call a loop by address with a tuple of addresses and integers.

    Steppers thus compile once for all models, and a new model compiles only its own formulas.
    """
    words = types.UniTuple(types.int64, len(arguments))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * len(words))
        values = [builder.extract_value(args[1], i) for i in range(len(words))]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.void(types.int64, words), generate


def _address(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), generate


def _element(builder: Any, start: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(start, ir.DoubleType().as_pointer()), [index])


def _load(context: Any, start: Any, index: Any) -> Any:
    """The double at an index from an address."""
    signature = types.float64(types.int64, types.int64)
    return signature, lambda context, builder, _, args: builder.load(_element(builder, *args))


def _store(context: Any, start: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _element(builder, *args[:2]))

    return types.void(types.int64, types.int64, types.float64), generate


where, call, address = intrinsic(_where), intrinsic(_call), intrinsic(_address)
load, store = intrinsic(_load), intrinsic(_store)
larger, smaller = _picker("<"), _picker(">")
# Non-negative doubles sort as their bits do, with NaN last, and integer maxima vectorise.
bits = _reinterpreter(types.float64, types.int64)
from_bits = _reinterpreter(types.int64, types.float64)


@inlined
def exp(x: float) -> Any:
    """e^x within 2 ulp. A call to the C library would stop the loop from being vectorised."""
    x = smaller(larger(x, -746.0), 710.0)
    shifted = x * _LOG2_E + _ROUNDER
    twos = shifted - _ROUNDER
    rest = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    whole = bits(shifted) - bits(_ROUNDER)
    half = whole >> 1
    return series * from_bits((half + 1023) << 52) * from_bits((whole - half + 1023) << 52)


def namespace() -> dict[str, Any]:
    """The globals of generated source."""
    ours = {"where": where, "larger": larger, "smaller": smaller, "exp": exp}
    library = {name: getattr(math, name) for name in MATH_FUNCTIONS}
    return {"__name__": __name__, "power": math.pow, **COMMON_NAMES, **library, **ours}


# Compiled calls hold no GIL, so plain threads can share them.
def available(wanted: int | None) -> int:
    """The number of threads: unless told, as many as Numba would take."""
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
