"""Write a finished sweep's files into its claimed folder. Each is whole or absent."""

from __future__ import annotations

import csv
import io
import json
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import xarray as xr

from spatialri.io.folder import write_json, write_whole
from spatialri.io.netcdf import write_netcdf
from spatialri.io.replacing import draft_of, drafting, remove
from spatialri.report import COMPARE, add_report, remove_report
from spatialri.sweeps.answers import Thresholds
from spatialri.sweeps.family import Case
from spatialri.sweeps.outcomes import BY_REPLICATE

if TYPE_CHECKING:
    from spatialri.sweeps.campaign import Campaign

DIAGRAM, RISK, MEASURES = "phase_diagram.png", "risk.png", "measures.png"
THRESHOLDS = "thresholds.json"
_FILES = ("sweep.nc", "sweep.csv", DIAGRAM, RISK, MEASURES, THRESHOLDS)
_ROWS_AT_ONCE = 1000
# The report runs one point again, for at most this long, or this share of a longer sweep's time.
_POINT_SECONDS, _POINT_SHARE = 10.0, 0.25


def remove_outdated(folder: Path, another_sweep: bool) -> None:
    for name in _FILES:
        remove(draft_of(folder / name))
        if another_sweep:
            remove(folder / name)
    if another_sweep:
        remove_report(folder, unless_from=COMPARE)


def write_sweep(
    answer: xr.Dataset | Thresholds, work: Campaign, case: Callable[[int], Case]
) -> None:
    """`case` takes a point's place in the Dataset."""
    sweep, folder = answer.points if isinstance(answer, Thresholds) else answer, work.folder
    write_whole(folder / "sweep.csv", lambda file: _write_csv(sweep, file))
    with drafting(folder / "sweep.nc") as draft:
        _write_netcdf(sweep, draft)
    if isinstance(answer, Thresholds):
        write_json(answer.summary(), folder / THRESHOLDS)
    _draw(answer, work, case)


def drawings(sweep: xr.Dataset) -> dict[str, Callable[[xr.Dataset], Any]]:
    """The figures that this sweep has, by the names of their files."""
    from spatialri.plotting.analyses import sweeps

    if not any(
        key in sweep.coords and sweep[key].ndim for key in json.loads(sweep.attrs["varied"])
    ):
        return {}
    found: dict[str, Callable[[xr.Dataset], Any]] = {DIAGRAM: sweeps.phase_sheet}
    if sweep.attrs["replicates"] > 1:
        found[RISK] = sweeps.risk_sheet
    if json.loads(sweep.attrs["measures"]):
        found[MEASURES] = sweeps.measure_sheet
    return found


def as_png(draw: Callable[[xr.Dataset], Any], sweep: xr.Dataset) -> bytes:
    picture = io.BytesIO()
    draw(sweep).savefig(picture, format="png", dpi="figure")
    return picture.getvalue()


def _draw(answer: xr.Dataset | Thresholds, work: Campaign, case: Callable[[int], Case]) -> None:
    sweep, drawn = answer.points if isinstance(answer, Thresholds) else answer, {}
    for name, draw in drawings(sweep).items():
        drawn[name] = as_png(draw, sweep)
        write_whole(work.folder / name, lambda file: file.write(drawn[name]))  # noqa: B023
    add_report(
        answer,
        work.folder,
        scenario_of=lambda point: work.job.scenario(case(point)),
        middle=work.job.bases[0],
        drawn=drawn,
        seconds=max(_POINT_SECONDS, _POINT_SHARE * (time.monotonic() - work.began)),
    )


def _write_netcdf(sweep: xr.Dataset, path: Path) -> None:
    # As characters, which unlike strings of any length can be compressed.
    words = {
        name: {"dtype": "S1", "zlib": True}
        for name in map(str, sweep.data_vars)
        if name.removesuffix(BY_REPLICATE).endswith(("_outcome", "_winner", "_left"))
        and sweep[name].dtype == object
    }
    try:
        write_netcdf(sweep, path, words)
    except OSError as error:
        raise OSError(
            f"Cannot write sweep.nc: {error.strerror or error}. The points are kept, and the same "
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
