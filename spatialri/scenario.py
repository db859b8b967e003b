"""A scenario: a model, a landscape, a start and settings, and the keys by which they are given.

Reading and writing one is the work of `io.scenario`.
"""

from __future__ import annotations

import copy
import dataclasses
import difflib
import os
import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from spatialri import catalogue
from spatialri.errors import InputError, about, choose, quote, warn
from spatialri.hooks import hook
from spatialri.markup import markdown_table
from spatialri.model.display import format_value, markdown
from spatialri.model.features import EVENTS, Feature, used
from spatialri.model.model import Model
from spatialri.model.parameters import as_list, is_list
from spatialri.model.terms.formulas import names_used
from spatialri.settings import Noise, Settings
from spatialri.space.boundary import BoundaryConditions
from spatialri.space.events import Event
from spatialri.space.gis.alignment import placed_on
from spatialri.space.initial import KINDS, Contact, Initial, as_initial
from spatialri.space.kernels import kernels_by_compartment
from spatialri.space.landscape import WELL_MIXED, Landscape, as_landscape

if TYPE_CHECKING:
    import xarray as xr

Tables: TypeAlias = dict[str, Any]
_Part = TypeVar("_Part", Initial, Event)


@dataclass(frozen=True, eq=False)
class Scenario:
    """All that a run needs. `load` reads one from a file, and `of` makes one from looser parts.

    Args:
        model: The equations, with their parameters.
        space: The landscape. By default the population is well mixed.
        initial: A start from `spatialri.initial`. By default a contact.
        noise: Environmental and demographic noise. By default there is none.
        run: The settings of the [run] table, as another scenario's `run` holds them.
        events: Introductions and removals.
    """

    model: Model
    space: Landscape = WELL_MIXED
    initial: Initial = field(default_factory=Contact)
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
        """From the arguments that `simulate` takes.

        Args:
            model: A Model, or a catalogue name, which brings only equations and parameters.
            space: A Landscape, a py-pde grid, or None for well mixed.
            initial: One from `spatialri.initial`, densities, or a result. By default a contact.
            noise: A Noise, or None.
            events: An Event or a dict of its arguments, or a list of those.
            **run: Keys of the [run] table, such as `until`, `frames`, `seed` and `replicates`.

        Returns:
            The scenario, checked.
        """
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
        return cls(model, landscape, start, noise or Noise(), settings, as_events(events))

    def __post_init__(self) -> None:
        # Each of these refuses parts that do not fit together.
        kernels_by_compartment(self.model)
        BoundaryConditions(self.space, self.model.census)
        self.noise.mixing(len(self.model.species))
        self.noise.clock(self.model.time)
        self.run.frame_times(self.model.time)
        initial = _with_maps_placed(
            self.initial, ("density", "fields", "stages", "hybrids", "traits"), self.space
        )
        vars(self)["initial"] = initial.counting(self.noise.individuals)
        events = (
            _with_maps_placed(event, ("where", "traits"), self.space) for event in self.events
        )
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
        """Read a scenario, and change it.

        Args:
            source: A catalogue name, a TOML file or its tables, or a result or its file.
            changes: As for `--set`: {"run.until": 50, "b": 0.3, "space": "none"}.

        Returns:
            The scenario. It holds the files that it names, so loading it again with changes reads
            only new ones.
        """
        return load_scenario(source, changes)

    def tables(self) -> Tables:
        """Every key with its value, defaults too, as in a scenario file. Maps are still arrays."""
        return scenario_tables(self)

    def _repr_markdown_(self) -> str:
        tables = {"initial": {"kind": self.initial.kind, **given_keys(self.initial)}}
        if self.noise.environmental or self.noise.demographic:
            tables["noise"] = given_keys(self.noise)
        tables |= {f"event {n}": given_keys(event) for n, event in enumerate(self.events, 1)}
        rows = [
            (name, ", ".join(f"{key} = {format_value(value)}" for key, value in keys.items()))
            for name, keys in (tables | {"run": given_keys(self.run)}).items()
        ]
        settings = markdown_table(rows, ("Table", "Keys"))
        return "\n\n".join([markdown(self.model), self.space._repr_html_(), settings])

    def seeded(self, seed: int | None = None) -> Scenario:
        """With its own seed, or else this one, or else a new one."""
        if self.run.seed is not None:
            return self
        seed = secrets.randbits(32) if seed is None else seed
        return replace(self, run=replace(self.run, seed=seed))


@hook
def load_scenario(source: Any, changes: Mapping[str, Any] | None) -> Scenario:
    """Read a scenario, and apply the changes."""
    raise NotImplementedError


@hook
def scenario_tables(scenario: Scenario) -> Tables:
    """The tables that give this scenario again."""
    raise NotImplementedError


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


def as_events(given: Any) -> tuple[Event, ...]:
    events = []
    for number, each in enumerate(event_list(given), 1):
        with about(f"event {number}"):
            if not isinstance(each, Event):
                each = Event(**with_known_keys("[[events]]", each, KEYS["events"]))
        events.append(each)
    return tuple(events)


def event_list(given: Any) -> list[Any]:
    """A lone event, as from [events] in single brackets, is a list of one."""
    return list(given) if is_list(given) else [] if given is None else [given]


def _with_maps_placed(part: _Part, keys: tuple[str, ...], space: Landscape) -> _Part:
    """With its maps resampled onto the cells, as a stored scenario keeps no map's coordinates."""
    placed = copy.copy(part)
    vars(placed).update({key: placed_on(vars(part)[key], space) for key in keys})
    return placed


def warn_of_idle_layers(model: Model, space: Landscape, run: Settings) -> None:
    """Of layers that do less in a run than their user most likely meant."""
    table = space.recipe.table if space.recipe else {}
    given = table.get("layers", space.layers)
    sources = [each.get("of") if isinstance(each, Mapping) else each for each in given.values()]
    idle = given.keys() - names_used([*sources, table.get("where"), space.habitat])
    for term in model.terms:
        for name in term.parameters:  # Within a term, the name of another parameter means that.
            idle -= names_used(model.value(term, name)) - ({*term.parameters} - {name})
    for term in model.terms:
        for name in sorted(idle & {*term.parameters}):
            warn(
                f"The layer {name} does not set the parameter of that name. For that, give the "
                f'parameter {model.short_name(term.name, name)} = "{name}". Otherwise rename the '
                "layer."
            )
    for name, layer in given.items():
        times = as_list(layer.get("times", ())) if isinstance(layer, Mapping) else ()
        if len(times) > 1 and float(times[0]) >= run.until:
            warn(
                f"The layer {name} never changes: its times begin at {times[0]}, and the run goes "
                f"from {run.start:g} to {run.until:g}. For calendar years, set run.start and "
                "run.until."
            )


# Keys, which are the same in Python, in a file and after --set.


def keys_of(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def given_keys(part: Landscape | Initial | Noise | Settings | Event) -> Tables:
    """The keys of a part of a scenario that are set, and are not empty tables."""
    values = {key: getattr(part, key) for key in keys_of(part)}
    return {k: v for k, v in values.items() if (v if isinstance(v, dict) else v is not None)}


SLOTS = ("birth", "death", "mobility", "stages")
MAP_ONLY = ("where", "crop", "coarsen", "smallest_piece")
_START_KEYS = dict.fromkeys(key for kind in KINDS.values() for key in keys_of(kind))
_FILE_ONLY = ("file", "use", "time", "replicate")
KEYS = {
    "model": [
        *("name", "parameter_set", "species", "time", "movement", "kernel"),
        *(*SLOTS, "traits", "parameters", "terms"),
    ],
    "space": [*keys_of(Landscape), *MAP_ONLY],
    "initial": ["kind", *_START_KEYS, *_FILE_ONLY],
    "noise": keys_of(Noise),
    "run": keys_of(Settings),
    "events": keys_of(Event),
}
_CELL_SIZES = ("cellsize", "spacing", "resolution", "dx")
_SPELLINGS = {"center": "centre", "path": "file", "files": "file"}


def with_known_keys(what: str, table: Any, keys: Iterable[str]) -> Tables:
    """The table with each key in its proper spelling."""
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of keys and values, not {quote(table)}.")
    keys, known = list(keys), {}
    for key, value in table.items():
        proper = proper_key(what, key, keys)
        if proper in known:
            raise InputError(f"The key {proper!r} is given twice in {what}.")
        known[proper] = value
    return known


def proper_key(what: str, key: str, keys: Sequence[str]) -> str:
    usual = _SPELLINGS.get(str(key).strip().lower())
    try:
        return choose(f"key in {what}", usual if usual in keys else key, keys)
    except InputError as error:
        if what == "[space]" and re.sub("[-_ ]", "", str(key).lower()) in _CELL_SIZES:
            raise InputError(
                f"Unknown key in [space] {quote(key)}. The size of a cell follows from space.size "
                "and space.cells, so give those. For a map without coordinates, give "
                'space.habitat={file="...", spacing=100}.'
            ) from None
        hint = "" if f"{key}s" in keys else misplaced(key, but=what)
        if what == "[model]" and not hint:
            hint = " Parameters go under [model.parameters]."
        raise InputError(f"{error}{hint}") from None


def misplaced(key: str, but: str = "") -> str:
    """A sentence that says where a key belongs, if it is a key of another table."""
    head, dot, rest = str(key).partition(".")
    if dot:
        tables = difflib.get_close_matches(head, KEYS, 1)
        return f" For a key of [{tables[0]}], write {tables[0]}.{rest}." if tables else ""
    homes = [table for table, keys in KEYS.items() if key in keys and f"[{table}]" not in but]
    return f" {key} belongs in [{homes[0]}], or --set {homes[0]}.{key}=..." if homes else ""
