"""report.html: a comparison or a sweep as one file that works offline and can be mailed.

This module writes and removes the file. What fills it is imported only when a page is made.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialri.errors import InputError, warn
from spatialri.io.storage import write_whole

if TYPE_CHECKING:
    import xarray as xr

    from spatialri.analysis.comparison import Comparison
    from spatialri.sweeps.results import Thresholds

REPORT = "report.html"
COMPARE, SWEEP = "compare", "sweep"


def write_report(
    answer: Comparison | Thresholds | xr.Dataset, path: str | os.PathLike[str]
) -> Path:
    """Write the report of a comparison, a sweep or a search, as one HTML file.

    A sweep keeps no frames, so one of its points is run again for the two runs side by side.

    Args:
        answer: What `sr.compare`, `sr.sweep`, `sr.open_sweep` or `sr.sweeps.threshold` returns.
        path: The .html file. Missing folders are made.

    Returns:
        Its path.
    """
    from spatialri.io.results.reading import blaming_damage
    from spatialri.plotting.core.output import check_destination, replacing

    file = check_destination(path, (".html", ".htm"), "report")
    with blaming_damage(answer):
        page = _page(answer)
    with replacing(file) as draft:
        draft.write_bytes(page)
    return file


def add_report(answer: Comparison | Thresholds | xr.Dataset, folder: Path, **at_hand: Any) -> None:
    """Into a claimed folder that has its results already, so a failure is only a warning.

    `at_hand` is what the caller has made anyway, which spares the report making it again.
    """
    try:
        (folder / REPORT).unlink(missing_ok=True)
        page = _page(answer, **at_hand)
        write_whole(folder / REPORT, lambda file: file.write(page))
    except Exception as error:
        warn(f"The results are saved, but {REPORT} could not be written: {error}")


def where_to_look(folder: Path) -> str:
    """The last words of a command."""
    report = f"\nThe report is {folder / REPORT}" if (folder / REPORT).is_file() else ""
    return f"Results are in {folder}{report}"


def remove_report(folder: Path, *, unless_from: str) -> None:
    """A sweep and a run may share a folder, and neither outdates the other's report."""
    (folder / f".{REPORT}.draft").unlink(missing_ok=True)
    if (folder / REPORT).is_file():
        with (folder / REPORT).open("rb") as file:
            head = file.read(500)
        if f'name="generator" content="spatialri {unless_from}"'.encode() not in head:
            (folder / REPORT).unlink()


def _page(answer: Any, **at_hand: Any) -> bytes:
    from spatialri.analysis.comparison import Comparison
    from spatialri.report.page import quietly, render

    with quietly():
        if isinstance(answer, Comparison):
            from spatialri.report.comparison import comparison_parts

            return render(COMPARE, **comparison_parts(answer, **at_hand))
        if "varied" in getattr(getattr(answer, "points", answer), "attrs", ()):
            from spatialri.report.sweep import sweep_parts

            return render(SWEEP, **sweep_parts(answer, **at_hand))
    raise InputError(
        "A report is of what sr.compare, sr.sweep, sr.open_sweep or sr.sweeps.threshold returns, "
        f"not of this {type(answer).__name__}."
    )
