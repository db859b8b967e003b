"""A scenario: all that a run needs, from a TOML file, a catalogue name or an earlier result."""

from __future__ import annotations

import copy
import os
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from spatialri import catalogue
from spatialri.errors import InputError
from spatialri.io import tables as table_keys
from spatialri.io.changes import changed, changed_keys, sets_parameter_set
from spatialri.io.display import scenario_markdown
from spatialri.io.format_version import require_readable
from spatialri.io.idle_maps import warn_of_idle_layers, warn_of_zeros
from spatialri.io.model_table import read_model, without_published_values, write_model
from spatialri.io.paths import Finder, only_files
from spatialri.io.space_table import after_changes, read_space, write_space
from spatialri.io.start_files import read_initial
from spatialri.io.tables import Tables, given_keys, keys_of, with_known_keys
from spatialri.io.text import read_toml
from spatialri.model.features import EVENTS, Feature, used
from spatialri.model.model import Model
from spatialri.model.numeric import Array
from spatialri.model.parameters import as_entry, is_list
from spatialri.model.terms.formulas import names_used
from spatialri.solvers.noise import Noise
from spatialri.solvers.settings import Settings
from spatialri.space.alignment import placed_on
from spatialri.space.borders import Borders
from spatialri.space.events import Event
from spatialri.space.initial import KINDS, Initial, as_initial
from spatialri.space.kernels import kernels_of
from spatialri.space.landscape import WELL_MIXED, Landscape, as_landscape

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Scenario:
    """All that a run needs. `load` reads one from a file, and `of` makes one from its parts."""

    model: Model
    space: Landscape = WELL_MIXED
    initial: Initial = field(default_factory=KINDS["contact"])
    noise: Noise = field(default_factory=Noise)
    run: Settings = field(default_factory=Settings)
    events: tuple[Event, ...] = ()

    @classmethod
    def of(
        cls,
        model: Model | str,
        space: Any = None,
        initial: Any = None,
        noise: Noise | None = None,
        events: Any = None,
        **run: Any,
    ) -> Scenario:
        """From what the Python functions take; `run` holds the keys of the [run] table."""
        if isinstance(model, str | os.PathLike) and Path(model).suffix.lower() in (".toml", ".nc"):
            raise InputError(f"Read a scenario's file first: sr.Scenario.load({str(model)!r}).")
        model = catalogue.get(model) if isinstance(model, str) else model
        if not isinstance(model, Model):
            raise InputError(f"The model must be a Model, not a {type(model).__name__}.")
        if not isinstance(noise, Noise | None):
            raise InputError(f"noise must be a Noise, such as Noise(sd=0.2), not {noise!r}.")
        if space is None and hasattr(initial, "grid"):
            space = initial.grid
        landscape = as_landscape(space)
        start = as_initial(initial, model, landscape)
        settings = Settings(**with_known_keys("the run's settings", run, keys_of(Settings)))
        warn_of_idle_layers(model, landscape, settings)
        return cls(model, landscape, start, noise or Noise(), settings, _read_events(events))

    def __post_init__(self) -> None:
        kernels_of(self.model)
        names = list(self.model.equations.names)
        Borders(self.space, names, len(self.model.species))
        self.noise.mixing(len(self.model.species))
        self.noise.clock(self.model.time)
        self.run.frame_times(self.model.time)
        initial = _with_maps_placed(self.initial, ("density", "fields"), self.space)
        vars(self)["initial"] = initial.counting(self.noise.individuals)
        events = (_with_maps_placed(event, ("where",), self.space) for event in self.events)
        vars(self)["events"] = tuple(events)

    @property
    def features(self) -> frozenset[Feature]:
        """Those of its model, noise and events. A `System` adds those of the landscape."""
        return self.model.features | self.noise.features | used({EVENTS: self.events})

    @classmethod
    def load(
        cls,
        source: str | os.PathLike[str] | Mapping[str, Any] | xr.Dataset | Scenario,
        changes: Mapping[str, Any] | None = None,
    ) -> Scenario:
        """From a TOML file or its tables, a catalogue name, or a result or its file.

        `changes` are as for `--set`: {"run.until": 50, "b": 0.3, "space": "none"}. The Scenario
        holds the files that it names, so loading it again with changes reads only new ones.
        """
        changes = dict(changes or {})
        if isinstance(source, Scenario) and not changes:
            return source
        if not _is_stored(source):
            return cls._read(source, tables_of(source), changes)
        from spatialri.io.result import blaming_damage

        with only_files(_texts_in(changes)), blaming_damage(source):
            return cls._read(source, tables_of(source), changes)

    @classmethod
    def _read(cls, source: Any, tables: Tables, changes: dict[str, Any]) -> Scenario:
        tables, parameters = changed(table_keys.checked(tables), changes)
        if "model" not in tables:
            raise InputError('A scenario needs a [model] table, such as name = "dieckmann-allee".')
        if sets_parameter_set(changes):
            tables["model"] = without_published_values(tables["model"])
        finder = Finder(_folder_of(source), _texts_in(changes))
        space_keys, initial = changed_keys(changes, "space"), tables.get("initial", {})
        if "space" not in tables:
            space = WELL_MIXED
        elif isinstance(source, Scenario) and not space_keys:
            space = source.space
        else:
            space = read_space(after_changes(tables["space"], space_keys, finder), finder)
            warn_of_zeros(space, names_used([tables["model"], parameters]))
        _refuse_files([tables["model"].get(key) for key in ("parameters", "terms")], parameters)
        scenario = cls(
            read_model(tables["model"], parameters, initial.get("density"), space.layers),
            space,
            read_initial(initial, finder),
            Noise(**tables.get("noise", {})),
            Settings(**tables.get("run", {})),
            _read_events(tables.get("events")),
        )
        warn_of_idle_layers(scenario.model, space, scenario.run)
        return scenario

    def _repr_markdown_(self) -> str:
        return scenario_markdown(self)

    def seeded(self, seed: int | None = None) -> Scenario:
        """With its own seed, or else this one, or else a new one."""
        if self.run.seed is not None:
            return self
        seed = secrets.randbits(32) if seed is None else seed
        return replace(self, run=replace(self.run, seed=seed))

    def tables(self) -> Tables:
        """Every key with its value, defaults too. Maps are still arrays."""
        tables = {"model": write_model(self.model)}
        if self.space.dimensions:
            tables["space"] = write_space(self.space)
        tables["initial"] = {"kind": self.initial.kind, **given_keys(self.initial)}
        if self.noise.environmental or self.noise.demographic:
            tables["noise"] = given_keys(self.noise)
        if self.events:
            tables["events"] = [given_keys(event) for event in self.events]  # type: ignore[assignment]
        # Without a start of 0, the tables are those that older checkpoints were saved with.
        unsaid = ("threads",) if self.run.start else ("threads", "start")
        tables["run"] = {k: v for k, v in given_keys(self.run).items() if k not in unsaid}
        return tables

    def serialised(self) -> tuple[str, dict[str, Array]]:
        """The scenario as TOML, and the arrays that it refers to by {array = "name"}."""
        arrays: dict[str, Array] = {}

        def plain(value: Any) -> Any:
            if isinstance(value, Mapping):
                # Where a held file was found means nothing on another computer.
                kept = {k: v for k, v in value.items() if not isinstance(v, Path | None)}
                return {str(key): plain(inner) for key, inner in kept.items()}
            if is_list(value):
                return [plain(inner) for inner in value]
            if isinstance(value, np.generic | str | int | float):
                return value.item() if isinstance(value, np.generic) else value
            name = f"input_{len(arrays) + 1}"
            is_plain = type(value) is np.ndarray and value.dtype == float  # Spare a copy.
            arrays[name] = value if is_plain else np.asarray(as_entry("An array", value))
            return {"array": name}

        return tomli_w.dumps(plain(self.tables())), arrays


def _with_maps_placed(part: Any, keys: tuple[str, ...], space: Landscape) -> Any:
    """Done once and for all, as a stored scenario keeps arrays but not their coordinates."""
    placed = copy.copy(part)
    vars(placed).update({key: placed_on(vars(part)[key], space) for key in keys})
    return placed


def _is_catalogue_name(source: Any) -> bool:
    """A folder of results may well share a model's name, so only a file takes precedence."""
    return isinstance(source, str) and not (
        Path(source).suffix or Path(source).is_file() or os.sep in source
    )


def tables_of(source: Any) -> Any:
    if isinstance(source, Scenario):
        return source.tables()
    if _is_catalogue_name(source):
        entry = catalogue.describe(source)
        return {"model": {"name": entry.name}, **entry.scenario}
    if _is_stored(source):
        from spatialri.io.stored_scenario import stored_tables

        return stored_tables(source)
    if isinstance(source, str | os.PathLike):
        return _without_version(read_toml(Path(source)), source)
    return _without_version(source, "This scenario")


def _is_stored(source: Any) -> bool:
    """Whether this is a result or a sweep, as a Dataset or a file."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".nc"
    return hasattr(source, "attrs")


def _without_version(tables: Any, what: object) -> Any:
    if not isinstance(tables, Mapping):
        return tables
    require_readable(tables, what)
    return {key: table for key, table in tables.items() if key != "format_version"}


def _folder_of(source: Any) -> Path:
    from_file = isinstance(source, str | os.PathLike) and not _is_catalogue_name(source)
    return Path(source).parent if from_file else Path()


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if is_list(value):
        return [text for inner in value for text in _texts_in(inner)]
    return [os.fsdecode(value)] if isinstance(value, str | os.PathLike) else []


def _refuse_files(*parameters: Any) -> None:
    for text in _texts_in(parameters):
        if re.search(r"\w\.(asc|csv|grd|img|nc|npy|tiff?|tsv|txt)$", text.lower()):
            raise InputError(
                f"A parameter cannot be the file {text!r} itself. Name the map under "
                f"[space.layers], as in my_map = {text!r}, and give the parameter as 'my_map'."
            )


def _read_events(given: Any) -> tuple[Event, ...]:
    events = []
    for number, each in enumerate(table_keys.event_list(given), 1):
        try:
            if not isinstance(each, Event):
                each = Event(**with_known_keys("[[events]]", each, keys_of(Event)))
        except InputError as error:
            raise InputError(f"In event {number}: {error}") from None
        events.append(each)
    return tuple(events)


def as_scenario(
    model: Model | Scenario | str,
    space: Any = None,
    initial: Any = None,
    noise: Noise | None = None,
    run: Mapping[str, Any] | None = None,
) -> Scenario:
    """The scenario that the arguments of a run or an analysis describe.

    `run` holds keys of the [run] table, and "events". Without it, a Scenario is returned as it is.
    """
    if not isinstance(model, Scenario):
        return Scenario.of(model, space, initial, noise, **(run or {}))
    if not (space is None and initial is None and noise is None):
        raise InputError("A Scenario already has its space, initial state and noise.")
    if run is None:
        return model
    keys = {"events": model.events, **vars(model.run), **run}
    return Scenario.of(model.model, model.space, model.initial, model.noise, **keys)
