"""The values that one key takes: a range, a list, or limits to sample between."""

from __future__ import annotations

import hashlib
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialri.errors import InputError, quote
from spatialri.io.tables import parse_changes
from spatialri.model.parameters import as_number, as_whole, is_list

MOST_RUNS = 10_000_000
"""Points times replicates."""
_FORMS = "Write START:STOP:COUNT, START:STOP:COUNT:log, or a list such as 0.1,0.2,0.5."


@dataclass(frozen=True, eq=False)
class Axis:
    key: str
    values: Any
    """An array, of objects unless all are numbers. Only the two limits if `sampled`."""
    logarithmic: bool = False
    sampled: bool = False
    ranged: bool = False
    """Given as a range, and not as a list."""
    whole: bool = False
    """The key takes whole numbers only."""

    @property
    def numeric(self) -> bool:
        return bool(self.values.dtype != object)

    def at(self, index: int) -> Any:
        return self.values[index].item() if self.numeric else self.values[index]

    def labels(self) -> Any:
        """The values as a file can hold them."""
        return self.values if self.numeric else np.array(list(map(_label, self.values)), object)


def require_size(runs: int, what: str) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"{what} makes {runs:,} runs, and the limit is {MOST_RUNS:,} (points times "
            "replicates). Use fewer values, or a Sobol sample."
        )


def read_axis(key: Any, given: Any) -> Axis:
    if not isinstance(key, str) or not key.strip():
        raise InputError(f"A key to vary is a name such as 'b' or 'run.until', not {quote(key)}.")
    key = key.strip()
    if isinstance(given, str):
        return _from_text(key, given.strip())
    if isinstance(given, range):
        require_size(len(given), f"Varying {key}")
    if is_list(given):
        return _from_list(key, list(given))
    if np.ndim(given) >= 1:
        array = np.asarray(given)
        return _from_list(key, array.tolist() if array.ndim == 1 else list(array))
    raise InputError(
        f"Cannot vary {key} over {quote(given)}. Give a list of values, or a range as text such "
        "as '0.1:0.5:9'."
    )


def spaced(key: str, start: float, stop: float, count: int, logarithmic: bool) -> Axis:
    """Rounded, so that the third of 0.1:0.5:5 is the 0.3 that a user would type."""
    if logarithmic:
        values = np.array([float(f"{v:.13g}") for v in np.geomspace(start, stop, count)])
    else:
        decimals = 13 - math.floor(math.log10(max(abs(start), abs(stop), 1e-280)))
        values = np.round(np.linspace(start, stop, count), decimals) + 0.0
    values[0], values[-1] = start, stop
    if len(np.unique(values)) < count:
        raise InputError(f"The range of {key}, {start!r} to {stop!r}, has no {count} values.")
    return Axis(key, values, logarithmic, ranged=True)


def _from_text(key: str, text: str) -> Axis:
    if not text:
        raise InputError(f"There are no values for {key}. {_FORMS}")
    if ":" in text and "," not in text and not set(text) & set("[\\"):
        return _from_range(key, text)
    items = parse_changes([f"items=[{text}]"])["items"]
    # As a formula, 0.5-0.1 would be the one value 0.4.
    if not is_list(items) or re.fullmatch(r"[\d.]+([-;\s]+[\d.]+)+", text):
        raise InputError(f"Cannot read {key}={quote(text)}. {_FORMS}")
    # Brackets round the whole are the list's own: [0.1,0.2] is two values, and [1,2],[3,4] too.
    return _from_list(key, items[0] if len(items) == 1 and is_list(items[0]) else items)


def _from_range(key: str, text: str) -> Axis:
    parts = [part.strip() for part in text.split(":")]
    logarithmic = parts[-1].lower() == "log"
    parts, named = parts[: len(parts) - logarithmic], f"{key}={text}"
    if len(parts) not in (2, 3):
        raise InputError(f"Cannot read the range {quote(named)}. {_FORMS}")
    try:
        start, stop = (as_number("an end", part, low=-math.inf) for part in parts[:2])
        count = as_whole("COUNT", parts[2], low=-(2**63)) if parts[2:] else None
    except InputError as error:
        raise InputError(f"In the range {quote(named)}, {error} {_FORMS}") from None
    if (count is not None and count < 1) or (start == stop and count != 1):
        raise InputError(
            f"The range {quote(named)} is empty. Give two different ends and a COUNT of 2 or more."
        )
    if count == 1 and start != stop:
        raise InputError(f"The range {quote(named)} needs a COUNT of 2 or more for its two ends.")
    if logarithmic and min(start, stop) <= 0:
        raise InputError(f"The logarithmic range {quote(named)} needs ends above zero.")
    if not math.isfinite(stop - start):
        raise InputError(f"The range {quote(named)} is too wide.")
    if count is None:
        return Axis(key, np.sort([start, stop]), logarithmic, sampled=True, ranged=True)
    require_size(count, f"The range {quote(named)}")
    return spaced(key, start, stop, count, logarithmic)


def _from_list(key: str, items: list[Any]) -> Axis:
    if not items:
        raise InputError(f"The list of values for {key} is empty.")
    items = [_number_if_any(item) for item in items]
    if all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items):
        values = np.array(items)
        if values.dtype == object or not np.isfinite(values).all():
            raise InputError(f"The values of {key} must be finite numbers, not {quote(items)}.")
        axis = Axis(key, values, _evenly_multiplied(values))
    else:
        axis = Axis(key, np.fromiter(items, dtype=object, count=len(items)))
    labels, counts = np.unique(axis.labels(), return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{key} has the value {labels[counts.argmax()]} twice. To repeat a point, give "
            "replicates."
        )
    return axis


def _number_if_any(item: Any) -> Any:
    """TOML does not read .5 as a number."""
    try:
        return float(item) if isinstance(item, str) else item
    except ValueError:
        return item


def _evenly_multiplied(values: Any) -> bool:
    if len(values) < 3 or values.min() <= 0:
        return False
    steps = np.diff(np.log(np.sort(values)))
    return bool(steps.sum() > math.log(8) and steps.max() < 1.5 * steps.min())


def _label(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_label(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.size > 16:
        return f"map {digest(value)[:6]}"
    if is_list(value) or np.ndim(value):
        return "[" + ", ".join(map(_label, value)) + "]"
    return str(value).lower() if isinstance(value, bool | None) else str(value)


def digest(values: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float).data).hexdigest()[:16]
