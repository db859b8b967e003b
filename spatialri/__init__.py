"""The spatial ecology of reproductive interference.

The names in `__all__` are public, and all else is private. Each is imported on first use, so
that a command which needs no solver does not wait for one.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from spatialri._version import __version__
from spatialri.errors import InputError, SimulationError, SpatialriWarning

if TYPE_CHECKING:
    from spatialri import (
        catalogue,
        fronts,
        initial,
        kernels,
        maps,
        patterns,
        phase,
        plot,
        pypde,
        sweeps,
        terms,
        theory,
        thresholds,
    )
    from spatialri.analysis.crosscheck import crosscheck
    from spatialri.analysis.phase.equilibria import equilibria
    from spatialri.fronts import front
    from spatialri.io.result import open_result, open_sweep
    from spatialri.io.scenario import Scenario
    from spatialri.io.template import template
    from spatialri.jobs import compare, run
    from spatialri.model.model import Model
    from spatialri.model.parameters import Parameter
    from spatialri.model.term import Field, Term
    from spatialri.plot import animate
    from spatialri.report import write_report
    from spatialri.runs.simulation import simulate
    from spatialri.runs.summary import summary
    from spatialri.solvers.noise import Noise
    from spatialri.space.events import Event
    from spatialri.space.landscape import Landscape
    from spatialri.sweeps import sweep

_HOMES = {
    "Event": "space.events",
    "Field": "model.term",
    "Landscape": "space.landscape",
    "Model": "model.model",
    "Noise": "solvers.noise",
    "Parameter": "model.parameters",
    "Scenario": "io.scenario",
    "Term": "model.term",
    "animate": "plot",
    "compare": "jobs",
    "crosscheck": "analysis.crosscheck",
    "equilibria": "phase",
    "front": "fronts",
    "open_result": "io.result",
    "open_sweep": "io.result",
    "run": "jobs",
    "simulate": "runs.simulation",
    "summary": "runs.summary",
    "sweep": "sweeps",
    "template": "io.template",
    "write_report": "report",
}

__all__ = [
    "Event",
    "Field",
    "InputError",
    "Landscape",
    "Model",
    "Noise",
    "Parameter",
    "Scenario",
    "SimulationError",
    "SpatialriWarning",
    "Term",
    "__version__",
    "animate",
    "catalogue",
    "compare",
    "crosscheck",
    "equilibria",
    "front",
    "fronts",
    "initial",
    "kernels",
    "maps",
    "open_result",
    "open_sweep",
    "patterns",
    "phase",
    "plot",
    "pypde",
    "run",
    "simulate",
    "summary",
    "sweep",
    "sweeps",
    "template",
    "terms",
    "theory",
    "thresholds",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"spatialri.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"spatialri.{name}")
    raise AttributeError(f"module 'spatialri' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
