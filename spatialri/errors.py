"""The errors and the warning that spatialri raises, and the wording that they share."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


class InputError(ValueError):
    """A model, landscape, scenario or argument cannot be used. The command exits with 2."""


class SimulationError(RuntimeError):
    """A run blew up or stalled. The command exits with 1.

    `partial` holds the frames saved before the failure, and `path` their file if there is one.
    """

    partial: xr.Dataset | None = None
    path: Path | None = None


class SpatialriWarning(UserWarning):
    """The run goes on, but its result may not mean what it seems to."""


_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


_BETWEEN = ("spatialri", "contextlib", "dataclasses", "functools")


def warn(message: str) -> None:
    if (heard := _heard.get()) is not None and message not in heard:
        heard.append(message)
    warnings.warn(message, SpatialriWarning, stacklevel=_levels_to_user())


def _levels_to_user() -> int:
    """So that a warning names the user's own line. Dataclasses and contextlib add frames."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def overheard() -> Iterator[list[str]]:
    """The warnings since the outermost of these began. They reach the user as ever."""
    outer = _heard.get()
    heard = [] if outer is None else outer
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


@contextmanager
def about(what: str) -> Iterator[None]:
    """Begin the message of any InputError with the part of the input that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {what}: {error}") from None


def quote(value: object, limit: int = 80) -> str:
    """The value as the user wrote it, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one suggested."""
    valid = list(dict.fromkeys(choices))
    message = f"Unknown {what} {quote(name)}."
    if not valid:
        return InputError(f"{message} There is none to choose from here.")

    def likeness(choice: str) -> tuple[float, ...]:
        pairs = ((str(name).casefold(), choice.casefold()), (str(name), choice))
        return tuple(difflib.SequenceMatcher(None, a[:100], b).ratio() for a, b in pairs)

    nearest = max(valid, key=likeness)
    if likeness(nearest)[0] >= 0.5:
        message += f" Did you mean {nearest!r}?"
    return InputError(f"{message} Choose from: {', '.join(valid)}.")


def choose(what: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells: exactly, or else but for letter case and separators."""
    valid = list(choices)
    if isinstance(name, str):
        if name in valid:
            return name
        alike = [choice for choice in valid if _folded(choice) == _folded(name)]
        if len(alike) == 1:
            return alike[0]
    raise unknown(what, name, valid)


def _folded(name: str) -> str:
    return name.strip().casefold().replace("-", "_")
