"""What the commands do, as Python functions: work out a result and write its folder."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from spatialri.errors import InputError
from spatialri.io.scenario import Scenario
from spatialri.runs.simulation import Progress, simulate
from spatialri.runs.summary import summary

_MADE_FROM_RESULT = ("summary.json", "overview.png", "movie.mp4")


def run(
    scenario: Any,
    out: str | os.PathLike[str],
    *,
    changes: Mapping[str, Any] | None = None,
    movie: bool = True,
    progress: Progress | None = None,
) -> xr.Dataset:
    """`spatialri run`: write result.nc, summary.json, overview.png and movie.mp4 into `out`."""
    loaded, folder = Scenario.load(scenario, changes), checked_folder(out)
    result = simulate(loaded, out=folder / "result.nc", progress=progress)
    for name in _MADE_FROM_RESULT:  # Any that are there show the result just replaced.
        (folder / name).unlink(missing_ok=True)
    write_json(summary(result), folder / "summary.json")

    from spatialri import plotting

    plotting.overview(result, folder / "overview.png")
    if movie:
        plotting.animate(result, folder / "movie.mp4")
    return result


def checked_folder(out: str | os.PathLike[str]) -> Path:
    folder = Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"Cannot write into {folder}: {nearest} is a file, not a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write into {folder}: permission denied.")
    return folder


def write_json(content: Mapping[str, Any], path: Path) -> None:
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8"
    )
    draft.replace(path)
