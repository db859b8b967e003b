"""The version of all that spatialri stores: results, sweeps, checkpoints and scenario files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spatialri._version import __version__
from spatialri.errors import InputError, quote
from spatialri.model.parameters import as_whole

FORMAT_VERSION = 1


def require_readable(stored: Mapping[Any, Any], what: object) -> None:
    """Comes before any other check, as a later format may have changed everything else."""
    given = stored.get("format_version", 1)
    try:
        version = as_whole("format_version", given, low=1)
    except InputError:
        raise InputError(
            f"{what} has format_version = {quote(given)}. It must be a whole number from 1."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, from a newer release. spatialri {__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade spatialri."
        )
