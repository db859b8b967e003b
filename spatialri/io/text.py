"""Read text files as editors and Windows save them."""

from __future__ import annotations

import codecs
import locale
import re
import tomllib
from pathlib import Path
from typing import Any

from spatialri.errors import InputError, quote, warn

MAX_SCENARIO_BYTES = 10_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRINGS = re.compile(
    r"#.*|'''(?s:.*?)(?:'''|\Z)|'[^'\n]*'?"
    r'|"""(?s:\\.|[^\\])*?(?:"""|\\?\Z)'
    r'|(?P<key>\b(?i:file|path) ?= ?(?!"""))?"(?P<text>(?:\\.|[^"\\\n])*+)(?:(?P<end>")|)'
)
_DECLARED = re.compile(rb"(?:.*\n)??[ \t]*#.{0,40}?coding ?[:=] *([-\w]+)", re.IGNORECASE)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_PADDING = re.compile(rb'(?<!\0)\0++(?=[,;|\t" \r\n]|\Z)')
_PATH = re.compile(r"\.[A-Za-z]\w*$|^([A-Za-z]:|\.{1,2}|\\)\\")


def read_text(path: Path, limit: int) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return decode(content, path)


def decode(content: bytes, name: object, declared: str | None = None) -> str:
    """The text, with \\n at the ends of lines. `declared` is its encoding, if that is known."""
    encoding = next((code for mark, code in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = _as_declared(content, name, declared) if declared else content.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8") or is_binary(content[:16384]):
            raise InputError(f"{name} is not a text file, or is damaged.") from None
        text = _in_code_page(content.removeprefix(codecs.BOM_UTF8), name)
    text = text.replace("\r\n", "\n").rstrip("\x1a")
    # A lone carriage return ends a line only where it ends the first. Elsewhere it is text.
    return text.replace("\r", "\n") if "\r" in text.partition("\n")[0] else text


def without_padding(start: bytes) -> bytes:
    """The start of a table without the NULs that fill up its cells; other bytes as they are."""
    bare = _PADDING.sub(b"", start)
    first_line = re.split(rb"[\r\n]", bare.lstrip(), maxsplit=1)[0]
    has_cells = re.search(rb'\w[,;|\t" ]+\w', bare)
    return bare if has_cells and not _CONTROL.search(first_line) else start


def is_binary(start: bytes) -> bool:
    """Control characters alone do not tell, as the free text in a table may hold a few."""
    start = without_padding(start)
    controls = len(_CONTROL.findall(start))
    first_line = re.split(rb"[\r\n]", start, maxsplit=1)[0]
    if re.search(rb"[,;|\t]", first_line) and not _CONTROL.search(first_line):  # A header.
        return controls > 0.5 * len(start)
    # Binary formats begin with runs of zeros, and a tenth of random bytes are control characters.
    return b"\0\0" in start or controls > 2 + 0.08 * len(start)


def _as_declared(content: bytes, name: object, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{name} is not in the encoding that it declares, {encoding}.") from None


def _in_code_page(content: bytes, name: object) -> str:
    """A few names are too little to guess a code page from, so it is declared or assumed."""
    if declared := _DECLARED.match(content):
        return _as_declared(content, name, declared[1].decode())
    # Windows programs save in the computer's own code page.
    own = re.fullmatch(r"cp(874|9\d\d|125\d)", locale.getencoding())
    number = own[1] if own else "1252"

    def as_utf8(run: re.Match[bytes]) -> bytes:
        try:
            return run[0].decode().encode()
        except UnicodeDecodeError:
            return run[0].decode(f"cp{number}", errors="replace").encode()

    if number.startswith("9"):  # East Asian pages pair their own bytes with those of ASCII.
        text = content.decode(f"cp{number}", errors="replace")
    else:  # What is valid UTF-8 stays so, or one odd byte in a remark would spoil every name.
        text = re.sub(rb"[\x80-\xff]+", as_utf8, content).decode()
    words = [word for word in re.findall(r"[^\s\"',;=\[\]]+", text[:100_000]) if not word.isascii()]
    shown = f", with {quote(list(dict.fromkeys(words))[:3])}" if words else ""
    remedy = " or start it with a line such as # encoding: cp1250" * str(name).endswith(".toml")
    warn(
        f"{name} is not UTF-8, so it was read as Windows-{number}{shown}. "
        f"If a name looks wrong, save it as UTF-8{remedy}."
    )
    return text


def with_plain_backslashes(toml: str) -> str:
    """TOML in which a Windows path in double quotes means what its writer meant.

    Otherwise "maps\\new.asc" would hold a line break, and "C:\\Users" would be an error.
    """

    def plain(match: re.Match[str]) -> str:
        text = match["text"] or ""
        unescaped = "\\" in re.sub(r'\\(\\|"|u[0-9a-fA-F]{4})', "", text)
        if not (match["end"] and unescaped and (match["key"] or _PATH.search(text))):
            return match[0]
        doubled = text.replace("\\", "\\\\")
        return f'{match["key"] or ""}"{doubled}"'

    return _STRINGS.sub(plain, toml) if "\\" in toml else toml


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_SCENARIO_BYTES).replace("\u00a0", " ").replace("\r", "\n")
    try:
        return tomllib.loads(with_plain_backslashes(text))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}{_offending_line(text, str(error))}"
        ) from None


def _offending_line(text: str, message: str) -> str:
    _, found, rest = message.rpartition("(at line ")
    if not found:
        return "."
    line = text.split("\n")[int(rest.split(",")[0]) - 1].strip()[:120]
    return (
        f". The line is: {line}\n"
        'Text goes in straight "quotes", lists in [brackets], and decimals are like 0.5.'
    )
