"""Services that a class offers its users, but that a higher layer carries out.

A landscape takes the name of a file and shows itself as a picture, yet `space/` knows neither
`io/` nor `plotting/`. It declares what it needs as a function without a body, under `@hook`, and
`spatialri/__init__.py`, which stands above everything, says who provides that.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

providers: dict[str, Callable[[], Callable[..., Any]]] = {}
"""By the name of a hook, a function that imports its provider."""


def hook(declared: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Hand each call on to the provider that is listed under this function's name."""

    @functools.wraps(declared)
    def provided(*values: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        result: _Result = providers[declared.__name__]()(*values, **named)
        return result

    return provided
