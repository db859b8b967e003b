"""Maps for a landscape's habitat and layers: generated, by class, over time, and from files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spatialri.errors import InputError, quote
from spatialri.io.maps import Raster, read_classes, read_points, read_raster, write_geotiff
from spatialri.io.results.reading import to_geotiff
from spatialri.space.layers import Corridor, Fractal, Gradient, SteppingStones

__all__ = [
    "Raster",
    "by_class",
    "corridor",
    "fractal",
    "gradient",
    "over_time",
    "read_classes",
    "read_points",
    "read_raster",
    "stepping_stones",
    "to_geotiff",
    "write_geotiff",
]

gradient, corridor, stepping_stones, fractal = Gradient, Corridor, SteppingStones, Fractal


def by_class(table: Any, of: Any = "habitat", default: float | None = None) -> dict[str, Any]:
    """A layer with a value for each class of the layer or map `of`.

    `table` is a dict, a file or a DataFrame. A class that it lacks is refused, without `default`.
    """
    return {"of": of, "table": table} | ({} if default is None else {"default": default})


def over_time(maps: Mapping[float, Any], between: str = "step") -> dict[str, Any]:
    """A layer from maps by time. Each holds until the next, or they blend if "linear"."""
    if not isinstance(maps, Mapping):
        raise InputError(f"Give maps by time, like {{0: old, 50: new}}, not {quote(maps)}.")
    return {"of": list(maps.values()), "times": list(maps), "between": between}
