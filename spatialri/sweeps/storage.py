"""What a sweep keeps in its folder: a journal to go on from, how it was asked for, and its results.

Finished tasks are one line of JSON each, beside the plan of their sweep. Every other file is whole
or absent.
"""

from __future__ import annotations

import contextlib
import csv
import functools
import hashlib
import io
import json
import math
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import IO, Any

import numpy as np
import xarray as xr

from spatialri._version import __version__
from spatialri.errors import InputError, warn
from spatialri.hooks import hook
from spatialri.io.netcdf import write_netcdf
from spatialri.io.scenario.reading import parse_changes, tables_of
from spatialri.io.scenario.writing import require_same
from spatialri.io.storage import (
    FORMAT_VERSION,
    atomic_write,
    draft_of,
    refuse_link,
    remove,
    require_readable,
    write_json,
    write_whole,
)
from spatialri.model.census import HYBRID
from spatialri.scenario import Scenario
from spatialri.sweeps.design import Case, read_axis, spaced
from spatialri.sweeps.job import LOST_BY, Job, Record
from spatialri.sweeps.results import Thresholds
from spatialri.sweeps.table import BY_REPLICATE, Column

PLAN, POINTS = "plan.json", "points.jsonl"
_ADVICE = "Choose another folder, or add --restart to discard it."
_SYNC_SECONDS = 1.0
_PLAIN = str | bytes | int | float | complex | None | range | slice | PurePath | np.generic
_LONGEST_LIST = 1000
DIAGRAM, RISK, MEASURES = "phase_diagram.png", "risk.png", "measures.png"
THRESHOLDS = "thresholds.json"
_FILES = ("sweep.nc", "sweep.csv", DIAGRAM, RISK, MEASURES, THRESHOLDS)
_ROWS_AT_ONCE = 1000
# The report runs one point again, for at most this long, or this share of a longer sweep's time.
_POINT_SECONDS, _POINT_SHARE = 10.0, 0.25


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

    def __init__(
        self, folder: Path, seed: int, sweep: Mapping[str, Any], saved: Mapping[str, Any] | None
    ) -> None:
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


def fingerprint(function: Any) -> str:
    """Changes when a user's measure does: its code, or a value that it uses."""
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    parts = _Dependencies(getattr(inner, "__module__", None)).parts(function)
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


class _Dependencies:
    """All that a measure uses. Only its own module's code is entered, and not whole libraries."""

    def __init__(self, module: str | None) -> None:
        self.module = module
        self.seen: dict[int, Any] = {}  # Holding each keeps its id from being used again.

    def parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, _PLAIN):
            yield value
        elif isinstance(value, set | frozenset):  # Their order differs between processes.
            yield sorted(repr(list(_Dependencies(self.module).parts(inner))) for inner in value)
        elif isinstance(value, tuple) or id(value) not in self.seen:
            self.seen[id(value)] = value
            yield type(value).__name__
            for inner in self._within(value):
                yield from self.parts(inner)

    def _within(self, value: Any) -> list[Any]:
        own = getattr(value, "__module__", "") == self.module
        if isinstance(value, tuple | list):
            return list(value)
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, FunctionType):
            return _used_by(value) if own else [value.__qualname__, *_enclosed(value)]
        if isinstance(value, type):
            named = vars(value).items() if own else ()
            return [value.__name__, *(v for n, v in named if callable(v) or n[:2] != "__")]
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype == object:
                return [array.tolist()]
            return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest()]
        if is_dataclass(value):
            return [type(value), *(getattr(value, f.name, None) for f in fields(value))]
        if own or isinstance(value, SimpleNamespace):
            return [type(value), getattr(value, "__dict__", None)]
        return [getattr(value, "__name__", None)]


def _used_by(function: FunctionType) -> list[Any]:
    code, known = function.__code__, function.__globals__
    named = [known[name] for name in _names(code) if name in known]
    return [code, function.__defaults__, function.__kwdefaults__, *_enclosed(function), *named]


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Not assigned yet.
            yield cell.cell_contents


def _names(code: CodeType) -> Iterator[str]:
    """Those in comprehensions and inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@dataclass(frozen=True)
class Request:
    """How a sweep was asked for. Its Dataset keeps this, so a report can say how to repeat it."""

    vary: dict[str, str | None]
    """As for --vary, or None for values that cannot be written so."""
    options: dict[str, Any]
    """Those that bear on the result and are not at their defaults."""
    measures: list[str]
    source: dict[str, Any] | None
    changes: dict[str, Any]
    """The scenario's tables as they were written, and the changes to them. They are kept only
    where a varied key cannot be put into the scenario that the Dataset holds."""

    @classmethod
    def of(cls, sweep: xr.Dataset) -> Request | None:
        return cls(**json.loads(sweep.attrs["request"])) if "request" in sweep.attrs else None


def recorded(
    vary: Mapping[str, Any], options: dict[str, Any], job: Job, source: Any, changes: dict[str, Any]
) -> str:
    """The attribute `request`. `source` is None if the Dataset's own scenario will do."""
    tables, kept = None, {}
    options = {name: value for name, value in options.items() if value is not None}
    options |= {"front": True} if job.front else {}
    options |= {} if job.stop_early else {"stop_early": False}
    if not isinstance(source, Scenario | None):
        with contextlib.suppress(TypeError):  # It has arrays, so that scenario must do.
            tables, kept = _as_json([tables_of(source), changes | {"run.seed": job.seed}])
    kept = {key: value for key, value in kept.items() if key not in vary}
    texts = {key.strip(): _vary_text(key, given) for key, given in vary.items()}
    return json.dumps(asdict(Request(texts, _as_json(options), list(job.measures), tables, kept)))


def value_text(value: Any) -> str:
    """As `--set` reads it."""
    bare = isinstance(value, str) and value and parse_changes([f"k={value}"])["k"] == value
    return str(value) if bare else _toml(value)


def list_text(values: list[Any]) -> str:
    """As `--vary` reads it, to which brackets round the whole are the list's own."""
    are_words = all(isinstance(v, str) and re.fullmatch(r"[a-zA-Z][\w.-]*", v) for v in values)
    text = ",".join(values if are_words else map(_toml, values))
    return text if len(values) > 1 else f"[{text}]"


def _vary_text(key: str, given: Any) -> str | None:
    if isinstance(given, str):
        return given.strip()
    axis = read_axis(key, given)
    values = axis.values
    if len(values) <= _LONGEST_LIST:
        try:
            return list_text(_as_json(values.tolist()))
        except TypeError:
            return None
    if axis.numeric and values[0] != values[-1]:
        start, stop = values[[0, -1]].tolist()
        if np.array_equal(spaced(key, start, stop, len(values), False).values, values):
            return f"{start}:{stop}:{len(values)}"
    return None


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_toml(key)}={_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    return "none" if value is None else json.dumps(value, ensure_ascii=False)


def _as_json(value: Any) -> Any:
    def simple(inner: Any) -> Any:
        if isinstance(inner, np.generic):
            return inner.item()
        return os.fsdecode(inner)  # Which raises a TypeError for all but a path.

    return json.loads(json.dumps(value, default=simple))


def remove_outdated(folder: Path, another_sweep: bool) -> None:
    for name in _FILES:
        remove(draft_of(folder / name))
        if another_sweep:
            remove(folder / name)
    if another_sweep:
        remove_sweep_report(folder)


def write_sweep(
    answer: xr.Dataset | Thresholds,
    folder: Path,
    job: Job,
    case: Callable[[int], Case],
    began: float,
) -> None:
    """`case` takes a point's place in the Dataset, and `began` is on the monotonic clock."""
    sweep = answer.points if isinstance(answer, Thresholds) else answer
    write_whole(folder / "sweep.csv", lambda file: _write_csv(sweep, file))
    with atomic_write(folder / "sweep.nc") as draft:
        _write_netcdf(sweep, draft)
    if isinstance(answer, Thresholds):
        write_json(answer.summary(), folder / THRESHOLDS)
    seconds = max(_POINT_SECONDS, _POINT_SHARE * (time.monotonic() - began))
    illustrate_sweep(answer, folder, lambda point: job.scenario(case(point)), job.bases[0], seconds)


@hook
def illustrate_sweep(
    answer: xr.Dataset | Thresholds,
    folder: Path,
    scenario_of: Callable[[int], Scenario],
    middle: Scenario,
    seconds: float,
) -> None:
    """Write the diagrams and report.html, which may take `seconds` to run one point again."""


@hook
def remove_sweep_report(folder: Path) -> None:
    """Remove report.html, unless it is that of a comparison."""


def _write_netcdf(sweep: xr.Dataset, path: Path) -> None:
    # As characters, which unlike strings of any length can be compressed.
    words = {
        name: {"dtype": "S1", "zlib": True}
        for name in map(str, sweep.data_vars)
        if name.removesuffix(BY_REPLICATE).endswith(("_outcome", "_winner", "_left", LOST_BY))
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


def _columns(sweep: xr.Dataset) -> Iterator[tuple[str, Column]]:
    """A variable with a value for each species has a column for each, numbered from 1.

    Stages, outcomes and hybrids go by name.
    """
    numbered = {"species": range(1, sweep.sizes["species"] + 1), "genotype": (1, HYBRID, 2)}
    like = sweep["settled"]
    for key in json.loads(sweep.attrs["varied"]):
        yield key, sweep[key].broadcast_like(like).transpose(*like.dims).to_numpy()
    for name, variable in sweep.data_vars.items():
        further = variable.dims[like.ndim :]
        if variable.dims == like.dims:
            yield str(name), variable.to_numpy()
        elif further in (("species",), ("species", "stage"), ("genotype",), ("outcome",)):
            for at in np.ndindex(variable.shape[like.ndim :]):
                places = zip(further, at, strict=True)
                labels = (numbered.get(dim, sweep[dim].to_numpy())[i] for dim, i in places)
                yield "_".join(map(str, [name, *labels])), variable.to_numpy()[(..., *at)]


def _cell(value: float | str) -> float | str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A spreadsheet would take it for a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else value
