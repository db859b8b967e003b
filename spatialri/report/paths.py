"""Keep the folders of the author's computer out of a page that will be mailed."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from spatialri.io.paths import looks_like_a_path
from spatialri.io.tables import CONTENT

_ROOTED = re.compile(r"[/~]|[A-Za-z]:")
_ROOT = r"""(?<![^\s'"(\[=])(?:[A-Za-z]:|~)?[\\/]+(?!\s)"""
_FOLDERS = re.compile(rf"""{_ROOT}(?:[^\s\\/'"<>]+[\\/]+)+""")


class Paths:
    """Gives each file of a scenario a name that holds beside that scenario on any computer."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def in_tables(self, tables: Mapping[str, Any]) -> dict[str, Any]:
        """A model names no file, and a species such as H.axyridis could pass for one."""
        return {key: v if key == "model" else self.in_value(v) for key, v in tables.items()}

    def in_value(self, value: Any) -> Any:
        """The value with its files renamed, and without what was read from them."""
        if isinstance(value, Mapping):
            if not isinstance(value.get("file"), str):
                return {key: self.in_value(inner) for key, inner in value.items()}
            rest = {k: self.in_value(v) for k, v in value.items() if k not in ("file", CONTENT)}
            return {"file": self._name(value["file"]), **rest}
        if isinstance(value, list):
            return [self.in_value(inner) for inner in value]
        return self._name(value) if isinstance(value, str) and looks_like_a_path(value) else value

    def in_words(self, words: Any) -> str:
        """A message with its files renamed, and any other path cut down to its last name."""
        text = str(words)
        known = {path: name for path, name in self.names.items() if path != name}
        with contextlib.suppress(OSError, RuntimeError):
            for folder, name in ((Path.cwd(), "."), (Path.home(), "~")):
                known |= {str(folder): name} if folder != folder.parent else {}
        if known:
            longest_first = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
            text = re.sub(rf"(?<![\w<])(?:{longest_first})(?!\w)", lambda m: known[m[0]], text)
        for name in self.names.values():  # As it was found, where a folder may have spaces.
            found = rf"""{_ROOT}[^'"<>\n]*?[\\/]{re.escape(PurePosixPath(name).name)}"""
            text = re.sub(found, lambda _: name, text)  # noqa: B023
        return _FOLDERS.sub("", text)

    def _name(self, path: str) -> str:
        if path not in self.names:
            plain = PurePosixPath(path.strip().replace("\\", "/"))
            beside = not (_ROOTED.match(str(plain)) or ".." in plain.parts)
            name = wanted = str(plain) if beside else plain.name
            number = 1
            while name in self.names.values():
                number += 1
                name = f"{number}/{wanted}"
            self.names[path] = name
        return self.names[path]
