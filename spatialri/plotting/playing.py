"""The path of a movie, which plays where it is the value of a notebook's cell."""

from __future__ import annotations

import base64
import tempfile
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from spatialri import markup

if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # Python 3.11 can extend only the class of its own system.

MOST_BYTES = 20_000_000
_TYPES = {".mp4": "video/mp4", ".webm": "video/webm", ".gif": "image/gif"}


class Movie(_Path):
    """A Path like any other, but that a notebook plays, and keeps a copy of."""

    def _repr_html_(self) -> str | None:
        kind = _TYPES.get(self.suffix.lower())
        if kind is None or not self.is_file():  # Its parent, for one, is of this class too.
            return None
        if (size := self.stat().st_size) > MOST_BYTES:
            return markup.paragraph(
                f"The movie is in {self.absolute()}. At {size / 1e6:.1f} MB it is too large to "
                f"keep in a notebook, where the limit is {MOST_BYTES / 1e6:g} MB. For a smaller "
                "one, write MP4, or take fewer frames: run.thin(time=4)."
            )
        source = f"data:{kind};base64,{base64.b64encode(self.read_bytes()).decode()}"
        shared = f'src="{source}" style="max-width: 100%"'
        if kind == "image/gif":
            return f'<img alt="A movie of the run" {shared}>'
        return f"<video controls autoplay loop muted playsinline {shared}></video>"


def scratch_movie() -> Path:
    """A new name for a movie that lasts until Python exits."""
    return Path(tempfile.mkdtemp(dir=_scratch().name)) / "movie.mp4"


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="spatialri-", ignore_cleanup_errors=True)
