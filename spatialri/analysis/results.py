"""The base of what every analysis returns: its JSON, its remarks and how it prints.

A result is a frozen dataclass. It lists its JSON keys, and says in sentences what it found::

    @dataclass(frozen=True, eq=False, repr=False)
    class Doubling(Result):
        species: tuple[str, ...]
        growth: xr.DataArray

        json_keys = "species times rates=growth"

        @property
        def times(self) -> xr.DataArray:
            return np.log(2) / self.growth

        def describe(self) -> str:
            return f"The fastest species doubles in {float(self.times.min()):.3g}."

    result = Doubling(("u", "v"), xr.DataArray([0.5, np.nan]), remarks=("Noise is left out.",))
    result.summary()    # {"species": ["u", "v"], "times": [1.386..., None], "rates": [0.5, None],
                        #  "remarks": ["Noise is left out."]}
    print(result)       # The sentence, and under it the remark.

For a key that is not an attribute, extend the summary: `super().summary() | plain({...})`.
A part of a result needs no base: `markup.plain` reads the `json_keys` of any dataclass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from spatialri import markup
from spatialri.wording import paragraph

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Prints as plain sentences, and gives its values as JSON can hold them.

    Args:
        remarks: Whole sentences on what limits the result or was left out of it. Empty ones and
            repeats are dropped. A subclass with a `__post_init__` must call this one.
    """

    remarks: tuple[str, ...] = field(default=(), kw_only=True)

    json_keys: ClassVar[str | None] = None
    """The keys of the summary, between spaces: `name` for an attribute, or `key=a.b` for one under
    another name or inside a part, such as a Dataset. By default, every public field."""

    def __post_init__(self) -> None:
        remarks = (self.remarks,) if isinstance(self.remarks, str) else self.remarks
        vars(self)["remarks"] = tuple(dict.fromkeys(filter(None, remarks)))

    def describe(self) -> str:
        """What was found, in sentences and without the remarks."""
        raise NotImplementedError(f"{type(self).__name__} must define describe().")

    def summary(self) -> dict[str, Any]:
        """The values as JSON can hold them, with None for NaN and infinity."""
        values = markup.declared_values(self)
        values.pop("remarks", None)
        return {**markup.plain(values), "remarks": list(self.remarks)}

    def __str__(self) -> str:
        """A line for each remark follows. After a table or list they are set off, and wrapped."""
        text = self.describe()
        is_laid_out = "\n\n" in text or "\n  " in text
        if is_laid_out and self.remarks:
            return "\n".join([text, "", *map(paragraph, self.remarks)])
        return "\n".join([text, *self.remarks])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return markup.printed(str(self))


class OldSpelling(Generic[_Value]):
    """A released name for the remarks, which keeps working but is not in the manual.

    Write `notes = OldSpelling(tuple)` or `note = OldSpelling(" ".join)` in the class, without an
    annotation, and keep the name in `json_keys` if it was a key.

    Args:
        convert: Makes the released value from the remarks.
    """

    def __init__(self, convert: Callable[[tuple[str, ...]], _Value]) -> None:
        self.convert = convert

    def __get__(self, result: Result | None, owner: type | None = None) -> _Value:
        return self if result is None else self.convert(result.remarks)  # type: ignore[return-value]
