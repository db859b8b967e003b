"""Values as JSON, and pieces of the HTML and Markdown that a notebook shows. Words are escaped."""

from __future__ import annotations

import base64
import dataclasses
import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from spatialri.hooks import hook

_LEFT = 'style="text-align: left"'


def plain(value: Any) -> Any:
    """A value as JSON can hold it.

    Arrays and tuples become lists, NaN and infinity None, and a complex number or array
    {"real": ..., "imaginary": ...}. An object gives its `summary()` if it has one, and a
    dataclass its `declared_values`.
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, str | int | None):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Mapping):
        return {key: plain(inner) for key, inner in value.items()}
    if callable(getattr(value, "summary", None)):
        return plain(value.summary())
    if dataclasses.is_dataclass(value):
        return plain(declared_values(value))
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, complex) or hasattr(value, "__array__"):
        values = np.asarray(value)
        is_complex = np.iscomplexobj(values)
        return plain(
            {"real": values.real, "imaginary": values.imag} if is_complex else values.tolist()
        )
    return value


def declared_values(thing: Any) -> dict[str, Any]:
    """What a dataclass names in its `json_keys`, or else its public fields.

    The entry `key=a.b` stands for `thing.a.b`, or for None if `thing.a` is None.
    """
    keys = getattr(thing, "json_keys", None)
    fields = (each.name for each in dataclasses.fields(thing) if not each.name.startswith("_"))
    values = {}
    for entry in fields if keys is None else keys.split():
        key, _, path = entry.partition("=")
        value = thing
        for name in (path or key).split("."):
            value = None if value is None else getattr(value, name)
        values[key] = value
    return values


@hook
def notebook_html(thing: Any) -> str:
    """A landscape, a raster or a comparison as a table and a picture."""
    raise NotImplementedError


def as_html(words: str) -> str:
    # A notebook typesets what lies between dollars, unless they are in separate elements.
    return re.sub(r"[$\\]", lambda mark: f"<span>&#{ord(mark[0])};</span>", html.escape(words))


def as_markdown(words: str) -> str:
    """On one line, so that it can stand in a table."""
    escaped = re.sub(r"[`*_\[\]<>|&~$\\]", lambda mark: _markdown_mark(mark[0]), words)
    return " ".join(escaped.split())


def _markdown_mark(mark: str) -> str:
    return as_html(mark) if mark in "$\\" else f"\\{mark}"


def paragraph(words: str, *, strong: bool = False) -> str:
    return f"<p><strong>{as_html(words)}</strong></p>" if strong else f"<p>{as_html(words)}</p>"


def printed(text: str) -> str:
    """Text that was laid out for a terminal. Only its columns need letters of one width."""
    blocks = []
    for aligned, lines in groupby(text.splitlines(), lambda line: "  " in line.strip()):
        tag, wrapping = ("pre", "pre") if aligned else ("div", "pre-wrap")
        words = as_html("".join(f"{line}\n" for line in lines))
        blocks.append(f'<{tag} style="white-space: {wrapping}; margin: 0.4em 0">{words}</{tag}>')
    return f"<div>{''.join(blocks)}</div>"


def markdown_table(rows: Sequence[Sequence[str]], heads: Sequence[str]) -> str:
    """Nothing, if there are no rows."""
    head, *body = (f"| {' | '.join(map(as_markdown, row))} |" for row in (heads, *rows))
    return "\n".join([head, "|:--" * len(heads) + "|", *body]) if rows else ""


def table(rows: Iterable[Sequence[str]], heads: Sequence[str] = ()) -> str:
    """The first cell of each row is its heading."""

    def line(cells: Sequence[str], tag: str) -> str:
        tags = ["th", *[tag] * (len(cells) - 1)]
        parts = (f"<{t} {_LEFT}>{as_html(c)}</{t}>" for t, c in zip(tags, cells, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    head = f"<thead>{line(heads, 'th')}</thead>" if heads else ""
    body = "".join(line(row, "td") for row in rows)
    return f'<table style="margin-left: 0">{head}<tbody>{body}</tbody></table>'


def picture(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{html.escape(description)}" src="{source}" style="max-width: 100%">'
