"""Finished tasks on disk, one line of JSON each, beside the description of their sweep."""

from __future__ import annotations

import contextlib
import json
import os
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from spatialri._version import __version__
from spatialri.errors import InputError, warn
from spatialri.io.folder import refuse_link, write_json
from spatialri.io.format_version import FORMAT_VERSION, require_readable
from spatialri.io.identity import require_same
from spatialri.sweeps.job import Record

PLAN, POINTS = "plan.json", "points.jsonl"
_ADVICE = "Choose another folder, or add --restart to discard it."
_SYNC_SECONDS = 1.0


def saved_plan(folder: Path) -> dict[str, Any] | None:
    """The plan of the sweep whose points are in the folder, if there are any."""
    if not (folder / POINTS).is_file() or not (folder / POINTS).stat().st_size:
        if (folder / "sweep.nc").exists():
            raise InputError(f"{folder} holds a sweep.nc, but not the points behind it. {_ADVICE}")
        return None
    try:
        plan = json.loads((folder / PLAN).read_bytes())
        require_readable(plan, folder / PLAN)
        return dict(plan) | {
            "seed": int(plan["seed"]),
            "sweep": dict(plan["sweep"]),
            "by": plan["by"],
        }
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"{folder} holds the points of a sweep, but its {PLAN} is missing or damaged. {_ADVICE}"
        ) from None


class Journal:
    """In a claimed folder. A line that was cut short or damaged is ignored, and so is run again."""

    def __init__(self, folder: Path, seed: int, sweep: Mapping[str, Any], saved: Any) -> None:
        """`saved` is the plan to go on with, or None to start afresh."""
        self.path = folder / POINTS
        self._has_checksums = saved is None or "checksums" in saved  # The first release had none.
        if saved is None:
            self.path.unlink(missing_ok=True)
            made = {"format_version": FORMAT_VERSION, "by": __version__, "checksums": True}
            write_json({**made, "seed": seed, "sweep": sweep}, folder / PLAN)
        else:
            refuse_link(self.path)
            require_same(saved["sweep"], sweep, f"The sweep in {folder}", _ADVICE)
            if saved["by"] != __version__:
                warn(
                    f"The sweep in {folder} was begun by spatialri {saved['by']}, and its points "
                    f"are kept. Add --restart to make them all with {__version__}."
                )
        self.file, self._synced = self.path.open("ab", buffering=0), time.monotonic()
        with self.path.open("rb") as file:
            self.size = sum(len(line) for line in file if line.endswith(b"\n"))
        self.file.truncate(self.size)

    def __iter__(self) -> Iterator[Record]:
        """A task that was tried again comes more than once, and the last one counts."""
        with self.path.open("rb") as file:
            for line in file:
                try:
                    record = json.loads(line)
                except ValueError:
                    continue
                if isinstance(record, dict) and self._is_sound(record.pop("checksum", 0), record):
                    yield record

    def _is_sound(self, checksum: object, record: Record) -> bool:
        if self._has_checksums:
            return checksum == _checksum(record)
        return {"point", "batch", "well_mixed"} <= record.keys()

    def add(self, records: Sequence[Record]) -> None:
        lines = "".join(_text(each | {"checksum": _checksum(each)}) + "\n" for each in records)
        rest = memoryview(lines.encode())
        try:
            while rest:
                rest = rest[self.file.write(rest) :]
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self.file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            with contextlib.suppress(OSError):
                self.file.truncate(self.size)
            raise OSError(
                error.errno,
                f"Cannot save to {self.path}: {error.strerror}. The points so far are kept. Make "
                "room, and the same command goes on from there.",
            ) from error
        self.size += len(lines)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.fsync(self.file.fileno())
        self.file.close()


def _text(record: Record) -> str:
    return json.dumps(record, separators=(",", ":"))


def _checksum(record: Record) -> int:
    return zlib.crc32(_text(record).encode())
