"""Hemispheres that have columns of their own, as in 95.5,W,38.5,N."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialri.errors import warn
from spatialri.io.maps import names
from spatialri.io.maps.columns import Columns
from spatialri.model.numeric import Array

_POINTS = re.compile(r"(north|south|east|west)(ern)?")
_HEMISPHERE = "hem|hemi|hemis|hemisphere"
# Headings under which points of the compass say nothing of the coordinates.
_UNRELATED = re.compile(
    r"aspect|wind|slope|expos|facing|orient|bearing|heading|course|flight|flow|current|bank|shore"
    r"|note|remark|comment|descri|locality"
)


class _Axis(NamedTuple):
    letters: str
    """The positive side, then the negative one."""
    pair: str
    names: tuple[str, ...]
    limit: float


_AXES = (
    _Axis("ew", "e(or)?w|w(or)?e", (*names.LONGITUDE, "x"), 180),
    _Axis("ns", "n(or)?s|s(or)?n", (*names.LATITUDE, "y"), 90),
)


class _Candidate(NamedTuple):
    """A column that may hold the hemispheres of a coordinate, `offset` columns to its right."""

    label: str
    offset: int
    sides: list[str]
    is_named: bool
    is_unheaded: bool


def with_hemispheres(
    table: Columns, columns: tuple[int, int], places: Array, used: Sequence[int], geographic: bool
) -> Array:
    """The places, signed by the columns that plainly hold their hemispheres."""
    found = [_candidates(table, at, axis, used) for at, axis in zip(columns, _AXES, strict=True)]
    signed = places.copy()
    for values, column, axis, own, others in zip(
        signed, columns, _AXES, found, found[::-1], strict=True
    ):
        plain = [each for each in own if _is_plain(each, others)]
        likely = plain or [each for each in own if abs(each.offset) == 1 or others]
        if not any(_matters(each.sides, values, axis) for each in likely):
            continue
        label, sides = likely[0].label, np.array(likely[0].sides, dtype=object)
        if not geographic:
            doubt = 'If the coordinates are degrees, give crs="lonlat".'
        elif not plain:
            doubt = f"If it does, call it {axis.letters.upper()}."
        else:
            doubt = _fault(table, column, values, axis, plain)
        if doubt:
            warn(
                f"Column {label} of {table.name} may hold the hemisphere of "
                f"{table.header[column]}, but was ignored. {doubt}"
            )
            continue
        values[(sides == axis.letters[1]) & (values > 0)] *= -1
        if (unsaid := (sides == "") & (values > 0)).any():
            warn(f"{table.some(unsaid)} no hemisphere in column {label}, and were left positive.")
    return signed


def _shortened(text: str) -> str:
    return _POINTS.sub(lambda match: match[0][0], text)


def _candidates(table: Columns, column: int, axis: _Axis, used: Sequence[int]) -> list[_Candidate]:
    coordinate = "|".join([*axis.names, names.key(table.header[column]) or "x"])
    side = f"{_HEMISPHERE}|{axis.pair}"
    suffix = f"{side}|dir|direction|ref|sign"
    heading = re.compile(
        f"(gps)?(({coordinate})({suffix})|({suffix})({coordinate})|({side})+(indicator)?)[0-9]?"
    )
    found = []
    for at, label in enumerate(table.header):
        key, offset = names.key(label), at - column
        is_named = any(map(heading.fullmatch, (key, _shortened(key))))
        if at in used or not (is_named or abs(offset) <= 2) or _UNRELATED.search(label.casefold()):
            continue
        words = table.words(at)
        short = {word: _shortened(word).rstrip(".") for word in set(words)}
        held = set(short.values()) - {""}
        if is_named:  # A slip among the letters must not pass in silence.
            fits = any(re.fullmatch("[ns]?[ew]?", w) and {*w} & {*axis.letters} for w in held)
        else:
            fits = bool(held) and held <= {*axis.letters}
        if fits:
            is_unheaded = not label or key.startswith("unnamed")  # As pandas calls it.
            sides = [short[word] for word in words]
            found.append(_Candidate(label or f"#{at + 1}", offset, sides, is_named, is_unheaded))
    return found


def _is_plain(candidate: _Candidate, others: list[_Candidate]) -> bool:
    """Under some other heading, S may be a season or a size, unless both coordinates have one."""
    is_paired = any(other.offset == candidate.offset for other in others)
    is_beside = abs(candidate.offset) == 1
    return candidate.is_named or (is_beside and (candidate.is_unheaded or is_paired))


def _matters(sides: list[str], values: Array, axis: _Axis) -> bool:
    """Whether the column says anything that the signs of the values do not."""
    pairs = zip(sides, values.tolist(), strict=True)
    return any(side and abs(value) > 0 and side != axis.letters[value < 0] for side, value in pairs)


def _fault(table: Columns, column: int, values: Array, axis: _Axis, plain: list[_Candidate]) -> str:
    """Why the hemispheres cannot be trusted, if so."""
    sides, positive, negative = plain[0].sides, axis.letters[0], axis.letters[1]
    if rivals := [each.label for each in plain if each.sides != sides]:
        return f"Column {rivals[0]} says otherwise. Remove one of them."
    if any(strange := [side not in ("", positive, negative) for side in sides]):
        return f"{table.some(strange)} neither {positive.upper()} nor {negative.upper()} there."
    at_odds = [
        (side == positive and value < 0)
        or (side == negative and (value > axis.limit or positive in (cell[:1], cell[-1:])))
        for side, value, cell in zip(sides, values.tolist(), table.words(column), strict=True)
    ]
    return f"{table.some(at_odds)} a coordinate that contradicts it." if any(at_odds) else ""
