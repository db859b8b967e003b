"""Tell whether a user's measure is still the one that the saved points were measured with."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

_PLAIN = str | bytes | int | float | complex | None | range | slice | PurePath | np.generic


def fingerprint(function: Any) -> str:
    """Changes when the function's code does, or a value that it uses."""
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    parts = _Walk(getattr(inner, "__module__", None)).parts(function)
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


class _Walk:
    """It enters the code of the measure's own module only, or it would cross whole libraries."""

    def __init__(self, module: str | None) -> None:
        self.module = module
        self.seen: dict[int, Any] = {}  # Holding each keeps its id from being used again.

    def parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, _PLAIN):
            yield value
        elif isinstance(value, set | frozenset):  # Their order differs between processes.
            yield sorted(repr(list(_Walk(self.module).parts(inner))) for inner in value)
        elif isinstance(value, tuple) or id(value) not in self.seen:
            self.seen[id(value)] = value
            yield type(value).__name__
            for inner in self._within(value):
                yield from self.parts(inner)

    def _within(self, value: Any) -> list[Any]:
        own = getattr(value, "__module__", "") == self.module
        if isinstance(value, tuple | list):
            return list(value)
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, FunctionType):
            return _used_by(value) if own else [value.__qualname__, *_enclosed(value)]
        if isinstance(value, type):
            named = vars(value).items() if own else ()
            return [value.__name__, *(v for n, v in named if callable(v) or n[:2] != "__")]
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype == object:
                return [array.tolist()]
            return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest()]
        if dataclasses.is_dataclass(value):
            return [type(value), *(getattr(value, f.name, None) for f in dataclasses.fields(value))]
        if own or isinstance(value, SimpleNamespace):
            return [type(value), getattr(value, "__dict__", None)]
        return [getattr(value, "__name__", None)]


def _used_by(function: FunctionType) -> list[Any]:
    code, known = function.__code__, function.__globals__
    named = [known[name] for name in _names(code) if name in known]
    return [code, function.__defaults__, function.__kwdefaults__, *_enclosed(function), *named]


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not assigned yet.
            yield cell.cell_contents


def _names(code: CodeType) -> Iterator[str]:
    """Those in comprehensions and inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
