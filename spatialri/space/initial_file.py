"""A start from maps, from occurrence points, or from a frame of an earlier result."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatialri.errors import InputError, choose, quote
from spatialri.space.initial import Initial
from spatialri.space.system import System

USES = ("map", "presence", "counts")


@dataclass(frozen=True, eq=False)
class File(Initial):
    """`file` is one source for all species, or a list with a source, number or formula for each.

    `density` multiplies what is read. `use` says what a table means: a "map", the "presence" of
    a species in the cells within `radius` of each point, or "counts" of individuals there. `time`
    and `replicate` choose the frame of a result, by default the last of the first replicate.
    """

    kind = "file"
    individuals: ClassVar[float] = 1.0
    """Per unit of density and area."""

    file: Any = None
    use: str | None = None
    radius: float | None = None
    time: float | None = None
    replicate: int | None = None

    def __post_init__(self) -> None:
        from spatialri.io.start_files import with_content

        if self.file is None:
            raise InputError('kind = "file" needs the key file, such as file = "start.tif".')
        if self.use is not None:
            vars(self)["use"] = choose("use of a table", self.use, USES)
        vars(self)["file"] = with_content(vars(self))

    def __repr__(self) -> str:
        sources = self.file if isinstance(self.file, list) else [self.file]
        names = [each.get("file", "data") if isinstance(each, dict) else each for each in sources]
        return f"<Start from {quote(names)}>"

    def counting(self, individuals: float | None) -> Initial:
        start = copy.copy(self)
        vars(start)["individuals"] = individuals or 1.0
        return start

    def layouts(self, system: System, generator: np.random.Generator) -> Iterator[list[Any]]:
        from spatialri.io.start_files import densities_from

        yield densities_from(self, system)
