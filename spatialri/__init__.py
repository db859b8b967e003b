"""The spatial ecology of reproductive interference.

The names in `__all__` are public, and all else is private. Each is imported on first use, so
that a command which needs no solver does not wait for one.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from spatialri import hooks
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
    from spatialri.engine.simulation import Simulation
    from spatialri.fronts import front
    from spatialri.io.results.reading import open_result, open_sweep
    from spatialri.io.scenario.template import template
    from spatialri.jobs import compare, run
    from spatialri.model.life_cycle import LifeCycle
    from spatialri.model.model import Model
    from spatialri.model.parameters import Parameter
    from spatialri.model.term import Field, Focal, Term
    from spatialri.plot import animate
    from spatialri.report import write_report
    from spatialri.runs.simulate import simulate
    from spatialri.runs.summary import summary
    from spatialri.scenario import Scenario
    from spatialri.settings import Noise
    from spatialri.space.events import Event
    from spatialri.space.landscape import Landscape
    from spatialri.sweeps import sweep

_HOMES = {
    "Event": "spatialri.space.events",
    "Field": "spatialri.model.term",
    "Focal": "spatialri.model.term",
    "Landscape": "spatialri.space.landscape",
    "LifeCycle": "spatialri.model.life_cycle",
    "Model": "spatialri.model.model",
    "Noise": "spatialri.settings",
    "Parameter": "spatialri.model.parameters",
    "Scenario": "spatialri.scenario",
    "Simulation": "spatialri.engine.simulation",
    "Term": "spatialri.model.term",
    "animate": "spatialri.plot",
    "compare": "spatialri.jobs",
    "crosscheck": "spatialri.analysis.crosscheck",
    "equilibria": "spatialri.phase",
    "front": "spatialri.fronts",
    "open_result": "spatialri.io.results.reading",
    "open_sweep": "spatialri.io.results.reading",
    "run": "spatialri.jobs",
    "simulate": "spatialri.runs.simulate",
    "summary": "spatialri.runs.summary",
    "sweep": "spatialri.sweeps",
    "template": "spatialri.io.scenario.template",
    "write_report": "spatialri.report",
}
_HOOKS = {
    "notebook_html": "spatialri.plotting.notebook.notebook_html",
    "read_map": "spatialri.io.maps.read_raster",
    "illustrate_sweep": "spatialri.jobs.illustrate_sweep",
    "remove_sweep_report": "spatialri.jobs.remove_sweep_report",
    "landscape_maps": "spatialri.io.scenario.space_table.landscape_maps",
    "landscape_from_raster": "spatialri.io.scenario.space_table.landscape_from_raster",
    "start_from_files": "spatialri.io.scenario.initial_table.start_from_files",
    "load_scenario": "spatialri.io.scenario.reading.load_scenario",
    "scenario_tables": "spatialri.io.scenario.writing.scenario_tables",
    "term_markdown": "spatialri.model.display.term_markdown",
    "model_pde": "spatialri.pypde.ModelPDE",
}
"""Who provides each of the `hooks`."""
for _hook, _provider in _HOOKS.items():
    hooks.providers[_hook] = functools.partial(pkgutil.resolve_name, _provider)

__all__ = [
    "Event",
    "Field",
    "Focal",
    "InputError",
    "Landscape",
    "LifeCycle",
    "Model",
    "Noise",
    "Parameter",
    "Scenario",
    "Simulation",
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
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in __all__:
        return importlib.import_module(f"spatialri.{name}")
    raise AttributeError(f"module 'spatialri' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
