"""What the public figures share: the check of the first argument, and most of the docstring."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from types import UnionType
from typing import Any, TypeVar, cast

from spatialri.errors import InputError

_Draw = TypeVar("_Draw", bound=Callable[..., Any])


def draws(kind: type | UnionType, maker: str, *, part: str = "") -> Callable[[_Draw], _Draw]:
    """Mark the figure of an `answer` that `maker` returns. It is checked, and `documented`."""
    first = f"What `{maker.replace(' or ', '` or `')}` returns."

    def decorate(draw: _Draw) -> _Draw:
        @functools.wraps(draw)
        def checked(answer: object, *args: Any, **options: Any) -> Any:
            require_type(answer, kind, maker)
            return draw(answer, *args, **options)

        return cast(_Draw, documented(first, part=part)(checked))

    return decorate


def documented(first: str, *, part: str = "") -> Callable[[_Draw], _Draw]:
    """Add the `first` argument, `ax` and the result to a docstring, which lists only the options.

    A figure that makes a whole page names the `part` of it that it draws on given Axes.
    """
    ax, result = (
        "The Axes to draw on. By default they are those of a new pyplot figure.",
        "The Axes.",
    )
    if part:
        ax = f"If given, these Axes get only {part}."
        result = "The page as a new pyplot figure, or else `ax`."

    def decorate(draw: _Draw) -> _Draw:
        opening, _, options = inspect.cleandoc(draw.__doc__ or "").partition("\n\nArgs:")
        name = next(iter(inspect.signature(draw).parameters))
        arguments = f"Args:\n    {name}: {first}\n    ax: {ax}{options}"
        draw.__doc__ = f"{opening}\n\n{arguments}\n\nReturns:\n    {result}"
        return draw

    return decorate


def require_type(answer: object, kind: type | UnionType, maker: str) -> None:
    """Refuse what a figure cannot draw, before anything is drawn."""
    if not isinstance(answer, kind):
        raise InputError(f"This figure draws what {maker} returns, not a {type(answer).__name__}.")
