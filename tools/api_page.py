"""The manual's API page, from the signatures and the first paragraph of each docstring."""

from __future__ import annotations

import inspect
import textwrap
from typing import Any

from tools.public_surface import Item, items, namespaces, returned

_OPENING = """\
<!-- Made by `python -m tools.public_surface`. Edit the docstrings instead. -->
# API

With `import spatialri as sr`, what is on this page is public and keeps working in later releases.
All else is private. A class also has the arguments that it is made with as attributes; a term
keeps them in `values`. `help(sr.simulate)` gives a function's whole description.

| Argument or attribute | Always means |
|---|---|
| `model` | A `Model`, a `Scenario` or a catalogue name |
| `space` | A `Landscape`, or `None` for well mixed |
| `initial` | A start from `sr.initial`, or densities |
| `**run` | Keys of a scenario's [`[run]` table](scenarios.md), such as `until` and `seed` |
| `run` | A [result](results.md): an `xarray.Dataset` |
| `species` of an analysis | A name, or a number from 1 |
| `replicate` | An index, from 0 |
| `ax` | The Matplotlib axes to draw on |
| `progress` | `True` to show it, or a function to call |
| `kind`, `verdict` | An answer as a keyword, and as a sentence |
| `summary()` | An answer's values, as `--json` prints them. The answer itself prints as sentences |
| `remarks` | Sentences on what limits an answer, or was left out of it |
| `vary` | The parameter to vary and its range, such as `{"b": (0.1, 0.9)}` |
"""
# Released spellings that keep working, but that the manual no longer teaches.
_OLD_MEMBERS = {"note", "notes", "caveats", "doubts", "reason", "why_undefined"}
_OLD_ARGUMENTS = {
    "bifurcation": "parameter=None, start=None, stop=None, space=None, *,",
    "follow": "parameter=None, end=None, space=None, initial=None, *,",
    "standstill": "parameter=None, low=None, high=None, *,",
    "pinning": "between=None, ",
}


def page() -> str:
    parts = [_OPENING]
    for prefix, namespace in namespaces().items():
        parts += [f"## {prefix}\n", _about(namespace)] if prefix != "sr" else ["## sr\n"]
        parts += [_entry(item) for item in items(namespace)]
    return "\n".join(parts)


def _entry(item: Item) -> str:
    lines = [f"**`{item.name}`**" + f" `{_arguments(item)}`" * bool(item.arguments) + "<br>"]
    lines.append(_about(item.thing))
    for label, owner in (("Has", item), ("The answer has", returned(item))):
        if owner and owner.members:
            members = (f"`{each}`" for each in owner.members if each not in _OLD_MEMBERS)
            lines.append(f"{label} {', '.join(members)}.")
    return "\n".join(line.rstrip() for line in lines if line) + "\n"


def _arguments(item: Item) -> str:
    """Without the old arguments, those that follow them are given by name."""
    old = _OLD_ARGUMENTS.get(item.name, "")
    kept = "".join(f" {name}=None," for name in ("space", "initial") if name in old)
    return item.arguments.replace(old, f"*,{kept}" if "*" in old else "")


def _about(thing: Any) -> str:
    text = inspect.cleandoc(thing.__doc__ or "").split("\n\n")[0]
    if text.startswith(f"{thing.__name__}("):  # A dataclass makes one up.
        return ""
    words = " ".join(text.split()).replace("*", r"\*")
    return textwrap.fill(words, 100, break_on_hyphens=False, break_long_words=False) + "\n"
