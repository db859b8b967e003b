"""Find the files that a scenario names, wherever and on whatever system it was written."""

from __future__ import annotations

import contextlib
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spatialri.errors import InputError, quote, warn
from spatialri.model.formula import names_in, parse

_LOOKS_LIKE_PATH = re.compile(r"\.[A-Za-z]\w*\s*$|\\|^\s*(\.{0,2}|~|[A-Za-z]:)/")
_ADDRESS = re.compile(r"[a-z][a-z0-9+]+:/|/vsi", re.IGNORECASE)
_allowed: ContextVar[frozenset[str] | None] = ContextVar("allowed", default=None)


@contextlib.contextmanager
def only_files(names: Collection[str]) -> Iterator[None]:
    """Meanwhile no other file is found. For a scenario out of a result, which nobody has seen."""
    outer = _allowed.get()
    token = _allowed.set(frozenset(names) if outer is None else outer.intersection(names))
    try:
        yield
    finally:
        _allowed.reset(token)


def looks_like_a_path(text: str) -> bool:
    """Going by the text alone, which is then no formula."""
    try:
        parse(text)
    except InputError:
        return bool(_LOOKS_LIKE_PATH.search(text))
    return False


@dataclass(frozen=True)
class Finder:
    """Paths start at `folder`. Those `typed` as changes may also start at the working folder."""

    folder: Path = Path()
    typed: Collection[str] = ()

    def names_a_file(self, value: Any, layers: Collection[str] = ()) -> bool:
        """Whether this is a path rather than a formula, which may use `layers`."""
        if not isinstance(value, str):
            return isinstance(value, os.PathLike)
        try:
            parse(value)
        except InputError:
            return bool(_LOOKS_LIKE_PATH.search(value) or self._existing(value))
        return bool(names_in(value) - {*layers} and self._existing(value))

    def names_a_density_file(self, value: Any) -> bool:
        """There a bare word is a layer or a parameter, even if a file has that name."""
        return not (isinstance(value, str) and value.isidentifier()) and self.names_a_file(value)

    def find(self, given: str | os.PathLike[str]) -> Path:
        name = os.fsdecode(given)
        if (allowed := _allowed.get()) is not None and name not in allowed:
            raise InputError(
                f"The stored scenario needs more than it holds of the file {quote(name, 300)}. A "
                "result reads no other file unless you name that file yourself, as with --set."
            )
        if _ADDRESS.match(name):
            raise InputError(f"{quote(name)} is not a local file. Download or unpack it first.")
        if path := self._existing(name):
            return path
        parts = re.split(r"[\\/]+", name)
        if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", name):  # From another computer.
            for start in range(1, len(parts)):
                if path := self._existing("/".join(parts[start:])):
                    warn(f"There is no {name} on this computer, so {path} was read instead.")
                    return path
        place = "" if Path(name).is_absolute() else f" in {self.folder.absolute()}"
        raise InputError(f"Cannot read {name}: there is no such file{place}.")

    def _existing(self, name: str) -> Path | None:
        for folder in (self.folder, Path()) if name in self.typed else (self.folder,):
            for spelling in filter(None, (name, name.strip().replace("\\", "/"))):
                with contextlib.suppress(OSError, ValueError, RuntimeError):
                    if path := _as_spelt_here((folder / Path(spelling).expanduser()).absolute()):
                        return path
        return None


def _as_spelt_here(path: Path) -> Path | None:
    """Windows and macOS overlook letter case, and macOS stores an accent apart from its letter."""
    if path.exists():
        return path
    parent = _as_spelt_here(path.parent) if path.parent != path else None
    if parent is None or not parent.is_dir():
        return None
    if (parent / path.name).exists():
        return parent / path.name
    alike = [each for each in parent.iterdir() if _folded(each.name) == _folded(path.name)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
