"""How an analysis is told which parameter to vary: `vary={"b": (low, high)}`.

Commands read `--vary b=LOW:HIGH` into that form with `cli.app.vary_from`. The model, landscape and
start of an analysis become a Scenario by `as_scenario`, as those of a run do.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from spatialri.errors import InputError, quote
from spatialri.model.parameters import as_list, as_number

Vary: TypeAlias = Mapping[str, Any] | str | None
_EXAMPLE = 'vary={"b": (0.1, 0.9)}'


class Range(NamedTuple):
    """A parameter's name and the two ends of its range."""

    name: str
    low: float
    high: float


class OpenRange(NamedTuple):
    """A parameter's name and the ends of its range as given. One that is left open is None."""

    name: str
    first: float | None
    last: float | None


def closed_range(
    vary: Vary, parameter: Vary = None, *ends: Any, either_order: bool = False
) -> Range:
    """The one parameter to vary, where both ends are needed.

    Args:
        vary, parameter, ends: As for `open_range`.
        either_order: Whether falling ends are sorted, and not refused.
    """
    name, first, last = open_range(vary, parameter, *ends)
    if first is None or last is None:
        raise InputError(f"Give both ends of the range of {name}, as in {_EXAMPLE}.")
    if first > last and not either_order:
        raise InputError(f"The limits of {name} must rise, not go from {first:g} to {last:g}.")
    return Range(name, min(first, last), max(first, last))


def open_range(vary: Vary, parameter: Vary = None, *ends: Any) -> OpenRange:
    """The one parameter to vary, where the range may be open and may fall.

    Args:
        vary: {name: (first, last)}, in which an end may be None. {name: last} leaves the first
            open, and {name: None} or a name alone both.
        parameter: The older argument for the name. It may hold `vary`, given by position.
        ends: The older arguments for the range, None where not given: the two ends, or one that
            holds the last end or the pair.
    """
    if vary is not None and parameter is not None:
        raise InputError(f"The parameter is named twice. Give only `vary`, as in {_EXAMPLE}.")
    name = parameter if vary is None else vary
    span = ends[0] if len(ends) == 1 else list(ends) or None
    if isinstance(name, Mapping):
        if any(end is not None for end in ends):
            raise InputError(f"The range is given twice. Give only `vary`, as in {_EXAMPLE}.")
        if len(name) != 1:
            raise InputError(f"Vary one parameter, as in {_EXAMPLE}, not {len(name)}.")
        ((name, span),) = name.items()
    if not isinstance(name, str):
        raise InputError(f"Name the parameter to vary, as in {_EXAMPLE}, not {quote(name)}.")
    given = as_list(span)
    if len(given) not in (1, 2):
        raise InputError(f"The range of {name} has two ends, as in {_EXAMPLE}, not {quote(span)}.")
    first, last = (
        None if end is None else as_number(f"An end of the range of {name}", end, low=-math.inf)
        for end in [None, *given][-2:]
    )
    if first is not None and first == last:
        raise InputError(f"The range of {name} starts and stops at {first:g}.")
    return OpenRange(name.strip().removeprefix("model.parameters."), first, last)
