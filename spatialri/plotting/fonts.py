"""Fonts for the letters that Matplotlib's own lacks, such as those of Chinese and Japanese."""

from __future__ import annotations

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

# The first has a box for every letter, and Matplotlib cannot draw the bitmaps of the second.
_USELESS = ("lastresort", "emoji")


def fallback_families(words: str) -> list[str]:
    """Families that have the letters which the font in use does not."""
    if words.isascii():
        return []
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = {c for c in words if c.isprintable() and not usual.get_char_index(ord(c))}
    return list(_families_with(frozenset(missing)))


@cache
def _families_with(letters: frozenset[str]) -> tuple[str, ...]:
    """As few as will do, so that a name is not set in a mix of fonts."""
    families: list[str] = []
    while letters:
        found = {family: _letters_in(file, letters) for family, file in _installed().items()}
        best = max(found, key=lambda family: len(found[family]))
        if not found[best]:
            break
        families.append(best)
        letters -= found[best]
    return tuple(families)


def _letters_in(file: str, letters: frozenset[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # Removed or damaged since Matplotlib listed it.
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


@cache
def _installed() -> dict[str, str]:
    """The plainest file of each family, with sans-serif families first."""
    manager = font_manager.fontManager
    # Matplotlib lists the system's fonts only once, and so misses any installed since.
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)

    def oddness(font: font_manager.FontEntry) -> tuple[bool | str, ...]:
        regular = font.style == "normal" and font.weight in (400, "normal", "regular")
        return not regular, "Sans" not in font.name, "Mono" in font.name, font.name

    files: dict[str, str] = {}
    for font in sorted(manager.ttflist, key=oddness):
        if not any(word in font.name.lower().replace(" ", "") for word in _USELESS):
            files.setdefault(font.name, font.fname)
    return files
