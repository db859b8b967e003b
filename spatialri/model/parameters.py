"""What a term's parameter may be, and the checking of the values that users give it."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.model.formula import parse
from spatialri.numerics import Array

# One entry of a parameter: a number, a formula in x, y, t and layers, or a value for every cell.
Entry: TypeAlias = float | str | Array
Index: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Parameter:
    """A parameter of a term, declared as an attribute of its class.

    Args:
        default: Its value unless the user gives one.
        meaning: A few words, shown beside its value and in errors.
        per: Its axes: "species", ("species", "species") for a matrix, a kind of field such as
            "resource", or () for one value.
        by_row: Whether a matrix may also be given as one value per row.
        low, high: The range of its values, ends included.
        positive: Whether zero is refused too.
    """

    default: Any
    meaning: str = ""
    _: KW_ONLY
    per: str | tuple[str, ...] = "species"
    by_row: bool = False
    low: float = 0.0
    high: float = math.inf
    positive: bool = False

    @property
    def axes(self) -> tuple[str, ...]:
        return (self.per,) if isinstance(self.per, str) else self.per

    @property
    def has_range(self) -> bool:
        return self.positive or (self.low, self.high) != (-math.inf, math.inf)

    def entries(self, name: str, value: Any, shape: Index) -> dict[Index, Entry]:
        """The checked value of each entry."""
        if isinstance(value, np.ndarray) and (
            value.shape == shape or (self.by_row and value.shape == shape[:1])
        ):
            value = value.tolist()
        if isinstance(value, Mapping) and len(shape) == 2:
            value = _own_and_other(name, value, shape)
        if self.by_row and _has_shape(value, shape[:1]) and is_list(value):
            value = [[row] * shape[1] for row in value]
        if is_list(value) and not _has_shape(value, shape):
            raise InputError(f"{name} = {quote(value)} has the wrong shape. {self._usage(shape)}")
        if not is_list(value):
            return dict.fromkeys(np.ndindex(shape), self.entry(name, value))
        return {index: self.entry(name, _at(value, index)) for index in np.ndindex(shape)}

    def nested(self, entries: Mapping[Index, Entry], shape: Index) -> Any:
        """Entries in the shortest form that a user could have given them."""
        values = list(entries.values())
        if _all_alike(values):
            return values[0]
        if len(shape) == 1:
            return values
        rows = [values[row * shape[1] : (row + 1) * shape[1]] for row in range(shape[0])]
        return [row[0] for row in rows] if self.by_row and all(map(_all_alike, rows)) else rows

    def entry(self, name: str, value: Any) -> Entry:
        entry = as_entry(name, value)
        if isinstance(entry, float):
            self.check(name, entry)
        return entry

    def check(self, name: str, values: float | Array, where: str = "") -> None:
        array = np.asarray(values)
        fits = np.isfinite(array) & (array >= self.low) & (array <= self.high)
        if self.positive:
            fits &= array > 0
        if not fits.all():
            raise InputError(f"{self.complaint(name, float(array[~fits].flat[0]))}{where}.")

    def complaint(self, name: str, bad: float) -> str:
        meaning = f" ({self.meaning})" if self.meaning else ""
        wanted = self._range() if math.isfinite(bad) else "a finite number"
        return f"{name}{meaning} must be {wanted}, but it is {bad:g}"

    def _range(self) -> str:
        if self.high < math.inf:
            return f"between {self.low:g} and {self.high:g}"
        if self.positive:
            return "positive"
        return "zero or positive" if self.low == 0 else f"at least {self.low:g}"

    def described(self) -> str:
        """For the docstring of its term."""
        per = f"Per {' by '.join(self.axes)}" if self.axes else "One value"
        limits = f", {self._range()}" if self.low > -math.inf else ""
        meaning = self.meaning[:1].upper() + self.meaning[1:]
        return f"{meaning}. {per}{limits}; by default {self.default}."

    def _usage(self, shape: Index) -> str:
        if not shape:
            return "Give one value."
        by_row = f"a list of {shape[0]} (one per {self.axes[0]})"
        if len(shape) == 1:
            return f"Give one value, or {by_row}."
        matrix = f"a {shape[0]} x {shape[1]} matrix ({self.axes[0]} by {self.axes[1]})"
        return f"Give one value, {by_row if self.by_row else '{own = , other = }'}, or {matrix}."


def subscript(index: Index) -> str:
    """Counted from 1, as in papers."""
    return ("" if max(index, default=0) < 9 else "_").join(str(i + 1) for i in index)


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


_AXIS = re.compile(r"(?i)[xy]$|lat|lon|north|east")
_WITH_UNIT = re.compile(
    r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s*([kcm]?m|(kilo)?met(re|er)s?|ft|feet|mi|miles?)\s*",
    re.IGNORECASE,
)


def _refuse_unit(name: str, value: Any) -> None:
    if isinstance(value, str) and _WITH_UNIT.fullmatch(value):
        raise InputError(
            f"{name} = {quote(value)} has a unit. Give a bare number in the map's unit of length "
            "(kilometres on a longitude-latitude map)."
        )


def as_entry(name: str, value: Any) -> Entry:
    """A number, a formula that parses, or an array of numbers."""
    _refuse_unit(name, value)
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            expression = parse(value)
            return value if expression.free_symbols else float(expression)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    if hasattr(value, "grid") and hasattr(value, "data"):
        value = value.data.T  # A py-pde field has x first.
    elif hasattr(value, "dims") and all(map(_AXIS.match, map(str, value.dims))):
        axes = sorted(value.dims, key=lambda dim: str(dim).lower().startswith(("x", "lon", "east")))
        value = value.transpose(*axes).sortby([axis for axis in axes if axis in value.indexes])
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        array: Array = np.array(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan))
        return array if array.ndim else float(array)
    raise InputError(f"{name} must be a number, a formula or an array, not {quote(value)}.")


def _all_alike(values: Sequence[Entry]) -> bool:
    return len({id(v) if isinstance(v, np.ndarray) else v for v in values}) == 1


def _own_and_other(name: str, value: Mapping[str, Any], shape: Index) -> list[list[Any]]:
    parts = {choose(f"key of {name}", key, ("own", "other")): v for key, v in value.items()}
    if len(parts) != 2:
        raise InputError(f"{name} needs both `own` (the diagonal) and `other` (the rest).")
    return [[parts["own" if i == j else "other"] for j in range(shape[1])] for i in range(shape[0])]


def _has_shape(value: Any, shape: Index) -> bool:
    if not shape:
        return not is_list(value)
    sized = is_list(value) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return sized and len(value) == shape[0] and all(_has_shape(v, shape[1:]) for v in value)


def _at(value: Any, index: Index) -> Any:
    return _at(value[index[0]], index[1:]) if index else value


def as_number(
    name: str, value: Any, *, low: float = 0.0, high: float = math.inf, positive: bool = False
) -> float:
    """A plain number within limits, for a setting that cannot vary."""
    _refuse_unit(name, value)
    try:
        entry = as_entry(name, value)
    except InputError:
        entry = None
    if not isinstance(entry, float):
        raise InputError(f"{name} must be a number, not {quote(value)}.")
    Parameter(0, low=low, high=high, positive=positive).check(name, entry)
    return entry


def as_whole(name: str, value: Any, *, low: int = 0, high: float = math.inf) -> int:
    number = as_number(name, value, low=low, high=high)
    if number != int(number):
        raise InputError(f"{name} must be a whole number, not {quote(value)}.")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def species_index(names: Sequence[str], species: int | str, what: str = "species") -> int:
    """The place, from 0, of a species that is given by its name or its number from 1."""
    if isinstance(species, str) and (species in names or not species.strip().isdecimal()):
        return list(names).index(choose("species", species, names))
    return as_whole(what, species, low=1, high=len(names)) - 1


def as_list(value: Any) -> list[Any]:
    """A list as it is, and a single value as a list of one."""
    return list(value) if is_list(value) or np.ndim(value) == 1 else [value]
