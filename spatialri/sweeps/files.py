"""Write a finished sweep's files into its claimed folder. Each is whole or absent."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import xarray as xr

from spatialri.io.folder import write_whole
from spatialri.sweeps.table import BY_REPLICATE

DIAGRAM, RISK, MEASURES = "phase_diagram.png", "risk.png", "measures.png"
THRESHOLDS = "thresholds.json"
_FILES = ("sweep.nc", "sweep.csv", DIAGRAM, RISK, MEASURES, THRESHOLDS)
_ROWS_AT_ONCE = 1000


def remove_outdated(folder: Path, another_sweep: bool) -> None:
    for name in _FILES:
        (folder / f".{name}.draft").unlink(missing_ok=True)
        if another_sweep:
            (folder / name).unlink(missing_ok=True)


def write_sweep(sweep: xr.Dataset, folder: Path) -> None:
    write_whole(folder / "sweep.csv", lambda file: _write_csv(sweep, file))
    write_whole(folder / "sweep.nc", lambda file: _write_netcdf(sweep, file.name))
    if json.loads(sweep.attrs["varied"]):
        _draw(sweep, folder)


def _draw(sweep: xr.Dataset, folder: Path) -> None:
    from spatialri.plotting import of_sweep

    drawings: dict[str, Any] = {DIAGRAM: of_sweep.phase_diagram}
    if sweep.attrs["replicates"] > 1:
        drawings[RISK] = of_sweep.risk_sheet
    if json.loads(sweep.attrs["measures"]):
        drawings[MEASURES] = of_sweep.measure_sheet
    for name, draw in drawings.items():
        picture = io.BytesIO()
        draw(sweep).savefig(picture, format="png", dpi="figure")
        write_whole(folder / name, lambda file: file.write(picture.getvalue()))  # noqa: B023


def _write_netcdf(sweep: xr.Dataset, path: str) -> None:
    # As characters, which unlike strings of any length can be compressed.
    words = {
        name: {"dtype": "S1", "zlib": True}
        for name in map(str, sweep.data_vars)
        if name.removesuffix(BY_REPLICATE).endswith(("_outcome", "_winner"))
        and sweep[name].dtype == object
    }
    try:
        sweep.to_netcdf(path, engine="netcdf4", encoding=words)
    except RuntimeError as error:
        raise OSError(
            f"Cannot write sweep.nc ({error}). Is the disk full? The points are kept, and the same "
            "command goes on from there."
        ) from error


def _write_csv(sweep: xr.Dataset, file: IO[bytes]) -> None:
    columns = dict(_columns(sweep))
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    for first in range(0, sweep["settled"].size, _ROWS_AT_ONCE):
        parts = (values.flat[first : first + _ROWS_AT_ONCE].tolist() for values in columns.values())
        writer.writerows(map(_cell, row) for row in zip(*parts, strict=True))
    text.detach()


def _columns(sweep: xr.Dataset) -> Iterator[tuple[str, Any]]:
    """A variable with a value for each species has a column for each, numbered from 1."""
    like = sweep["settled"]
    for key in json.loads(sweep.attrs["varied"]):
        yield key, sweep[key].broadcast_like(like).transpose(*like.dims).to_numpy()
    for name, variable in sweep.data_vars.items():
        further = variable.dims[like.ndim :]
        if variable.dims == like.dims:
            yield str(name), variable.to_numpy()
        elif further in (("species",), ("outcome",)):
            for index, label in enumerate(sweep[further[0]].to_numpy()):
                suffix = index + 1 if further == ("species",) else label
                yield f"{name}_{suffix}", variable.to_numpy()[..., index]


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A spreadsheet would take it for a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else value
