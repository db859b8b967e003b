"""Places where individuals were found, and bringing them onto a map."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from spatialri.errors import InputError, choose, warn
from spatialri.model.numeric import Array
from spatialri.space.projection import same_system, transformed
from spatialri.space.raster import Raster
from spatialri.space.sampling import located


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """An entry per point in `x`, `y`, `count` (1 if the table has none) and `species` (or None).

    If `geographic`, x and y are longitude and latitude. Without a `crs` they are taken to be in the
    system of any map they meet. `skipped` counts the table's rows that had no coordinates.
    """

    x: Array
    y: Array
    count: Array
    species: tuple[str, ...] | None = None
    crs: str | None = None
    geographic: bool = False
    name: str = "points"
    skipped: int = 0

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"<Points {self.name}: {len(self)} places, {self.extent}>"

    @property
    def extent(self) -> str:
        x, y = self.x, self.y
        return f"x from {x.min():.8g} to {x.max():.8g} and y from {y.min():.8g} to {y.max():.8g}"

    @property
    def species_names(self) -> tuple[str, ...]:
        """In order of first appearance."""
        return tuple(dict.fromkeys(filter(None, self.species or ())))

    def of(self, species: str) -> Points:
        """Those of one species. Letter case, and spaces against underscores, do not matter."""
        if self.species is None:
            raise InputError(f"{self.name} has no column of species. Name one with species.")
        keep = np.array([_spelling(name) == _spelling(species) for name in self.species])
        if not keep.any():
            keep = np.array(self.species) == choose("species", species, self.species_names)
        names = tuple(name for name, kept in zip(self.species, keep, strict=True) if kept)
        return replace(self, x=self.x[keep], y=self.y[keep], count=self.count[keep], species=names)

    def projected_to(self, raster: Raster) -> Points:
        """In the map's coordinates. A point that its projection cannot show is at infinity."""
        x, y = self.x, self.y
        if self.crs and not raster.crs and not raster.geographic:
            if self.geographic:
                raise InputError(
                    f"{self.name} is in longitude and latitude, but {raster.name} has no reference "
                    'system. Give the map\'s as crs, or crs="none" for the points if they are in '
                    "the map's own coordinates."
                )
        elif not same_system(self.crs, raster.crs if self.geographic else raster.system):
            x, y = transformed(x, y, self.crs, raster.system, f"{self.name} and {raster.name}")
        return replace(self, x=x, y=y, crs=raster.crs, geographic=raster.geographic)

    def counts_on(self, raster: Raster) -> Raster:
        """The summed count in each cell with data. Warns of points that fall elsewhere."""
        here = self.projected_to(raster)
        across, along = located(raster, here.x, here.y)
        inside = across.inside & along.inside
        row, column = along.cell[inside], across.cell[inside]
        off_data = int(np.isnan(raster.values[row, column]).sum())
        where = f"{(~inside).sum():,} outside {raster.name} and {off_data:,} on cells without data"
        if off_data == inside.sum():
            raise InputError(
                f"No point of {self.name} is on the map: there are {where}. The points span "
                f"{here.extent}, and the map spans {raster.extent}. Check that x and y are not "
                'swapped, and give the points\' crs ("lonlat" for degrees).'
            )
        if off_data or not inside.all():
            warn(f"Of the {len(self):,} points of {self.name}, some were left out: {where}.")
        counts = np.where(np.isnan(raster.values), np.nan, 0.0)
        np.add.at(counts, (row, column), self.count[inside])
        return raster.with_values(counts, self.name)


def _spelling(name: str) -> list[str]:
    return unicodedata.normalize("NFC", str(name)).casefold().replace("_", " ").split()
