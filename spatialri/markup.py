"""Pieces of the HTML and Markdown that a notebook shows. Words given to these stay words."""

from __future__ import annotations

import base64
import html
import re
from collections.abc import Iterable, Sequence
from itertools import groupby

_LEFT = 'style="text-align: left"'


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
