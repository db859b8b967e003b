"""The `spatialri` command: argument parsing and printing only."""

from __future__ import annotations

from spatialri.cli import models, running  # noqa: F401  (they add their commands)
from spatialri.cli.app import main

__all__ = ["main"]
