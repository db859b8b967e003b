"""The `spatialri` command: argument parsing and printing only."""

from __future__ import annotations

import importlib

from spatialri.cli.app import main

# Each adds its commands, and `--help` lists them in this order.
for _module in (
    "running",
    *("phase", "fronts", "patterns", "sweeps"),
):
    importlib.import_module(f"spatialri.cli.{_module}")

__all__ = ["main"]
