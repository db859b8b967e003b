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
    """A layer with a value for each class of a map, such as a capacity for each land cover.

    Args:
        table: The value of each class: a dict, a file or a DataFrame, as for `read_classes`.
        of: The map of classes, or the name of a layer that holds them.
        default: The value of a class that the table lacks. Without it such a class is refused.

    Returns:
        An entry for a landscape's `layers`.
    """
    return {"of": of, "table": table} | ({} if default is None else {"default": default})


def over_time(maps: Mapping[float, Any], between: str = "step") -> dict[str, Any]:
    """A layer that changes with time.

    Args:
        maps: By rising time, in the model's unit, anything that a layer can be.
        between: "step" if each map holds until the next, or "linear" if they blend.

    Returns:
        An entry for a landscape's `layers`.
    """
    if not isinstance(maps, Mapping):
        raise InputError(f"Give maps by time, like {{0: old, 50: new}}, not {quote(maps)}.")
    return {"of": list(maps.values()), "times": list(maps), "between": between}
