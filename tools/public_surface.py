"""List all that is public. Run as a module, this writes the record and two pages of the manual.

python -m tools.public_surface
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import typer

import spatialri as sr
from spatialri.analysis.results import Result
from spatialri.cli.app import app
from spatialri.scenario import KEYS
from spatialri.sweeps.campaign import Options

ROOT = Path(__file__).parents[1]
RECORD, PAGE = ROOT / "tests" / "public_surface.txt", ROOT / "docs" / "api.md"

# The package's own parts use further members of these classes, which may change.
MEMBERS = {
    "Entry": "name summary shows citation parameter_sets scenario",
    "Focal": "n total heterospecifics conspecific_crowding others species fields x y t "
    "weighted_heterospecifics stage",
    "Landscape": "line rectangle from_raster from_grid to_grid replace mask shape dimensions "
    "spacing centres areas habitat_area regions mean total",
    "LifeCycle": "newborn add add_transition born_into",
    "Model": "stages traits from_formulas parameters with_parameters replace latex to_pde",
    "ModelPDE": "solve evolution_rate make_evolution_rate",
    "Points": "x y count species crs geographic",
    "Raster": "shape cells size bounds x y with_values to_xarray crop coarsen aligned_to",
    "Scenario": "load of",
    "Simulation": "advance set_parameters time density stage_density genotype_density "
    "genotype_stage_density traits fields parameters seed",
    "SimulationError": "partial path",
    "Term": "kind times why_not field_kind parameters with_values birth birth_factor death "
    "death_factor crowding_factor mobility dispersal field life_cycle counts_males",
}
# Of an answer everything is public but these.
WORKINGS = {
    *("description", "destination", "dynamics", "heading", "label", "logarithmic", "measured"),
    *("accelerating", "mirrored", "numbers", "orderly", "velocity", "waves"),
    *("describe", "json_keys"),
}


class Item(NamedTuple):
    name: str
    thing: Any
    members: list[str]
    """Attributes by name, and methods with their arguments."""
    arguments: str
    """Empty for a class that users only receive."""


def namespaces() -> dict[str, Any]:
    inner = {f"sr.{name}": getattr(sr, name) for name in sr.__all__}
    return {"sr": sr} | {name: each for name, each in inner.items() if inspect.ismodule(each)}


def items(namespace: Any) -> Iterator[Item]:
    received = (sr.Focal, sr.LifeCycle)
    for name in namespace.__all__:
        thing = getattr(namespace, name)
        if callable(thing):
            made_by_users = not (_is_answer(thing) or _is_error(thing) or thing in received)
            yield Item(name, thing, members(thing), arguments(thing) if made_by_users else "")


def returned(item: Item) -> Item | None:
    """The class of a function's answer, where that has no public name."""
    if not inspect.isfunction(item.thing):
        return None
    kind = item.thing.__globals__.get(item.thing.__annotations__.get("return"))
    named = (getattr(space, name) for space in namespaces().values() for name in space.__all__)
    if not members(kind) or any(kind is each for each in named):
        return None
    return Item(item.name, kind, members(kind), "")


def _is_error(thing: Any) -> bool:
    return inspect.isclass(thing) and issubclass(thing, Exception)


def _is_answer(thing: Any) -> bool:
    parts = ("spatialri.analysis", "spatialri.sweeps")
    return inspect.isclass(thing) and (
        issubclass(thing, Result) or thing.__module__.startswith(parts)
    )


def members(thing: Any) -> list[str]:
    if not inspect.isclass(thing):
        return []
    names = MEMBERS.get(thing.__name__, "").split()
    own = [vars(base) for base in thing.__mro__ if base.__module__.startswith("spatialri")]
    found = [name for each in own for name in (*each.get("__annotations__", ()), *each)]
    if _is_answer(thing):
        names = sorted({name for name in found if name[0] != "_"} - WORKINGS)
    if missing := set(names) - set(found):
        raise AttributeError(f"{thing.__name__} has lost {sorted(missing)}.")
    methods = {name: getattr(thing, name, None) for name in names}
    return [name + arguments(m) if callable(m) else name for name, m in methods.items()]


def arguments(thing: Any) -> str:
    if inspect.isclass(thing) and issubclass(thing, sr.Term) and thing is not sr.Term:
        values = (f"{name}={each.default!r}" for name, each in thing.parameters.items())
        return f"({', '.join(('*', *values))})".replace("(*)", "()")
    plain = [
        each.replace(annotation=each.empty, default=_shown(each.default))
        for each in inspect.signature(thing).parameters.values()
        if each.name not in ("self", "recipe")
    ]
    return str(inspect.Signature(plain))


class _Dots:
    def __repr__(self) -> str:
        return "..."


def _shown(default: Any) -> Any:
    simple = isinstance(default, str | int | float | tuple | None)
    return default if simple or default is inspect.Parameter.empty else _Dots()


def record() -> str:
    return "".join(f"{line}\n" for line in (*_python(), *_commands(), *_scenarios(), *_results()))


def _python() -> Iterator[str]:
    for prefix, namespace in namespaces().items():
        for item in items(namespace):
            yield f"{prefix}.{item.name}{item.arguments}"
            yield from (f"{prefix}.{item.name}.{member}" for member in item.members)
            if answer := returned(item):
                yield from (f"{prefix}.{item.name}().{member}" for member in answer.members)
    for option in dataclasses.fields(Options):
        yield f"sr.sweep(..., {option.name}={option.default!r})"


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        for each in command.params:
            word = each.name.upper() if each.param_type_name == "argument" else each.opts[0]
            default = "required" if each.required else f"default {each.default}"
            yield " ".join(filter(None, ("spatialri", name, word, f"({default})")))


def _scenarios() -> Iterator[str]:
    for table, keys in KEYS.items():
        yield from (f"[{table}] {key}" for key in keys if key != "recipe")
    for name in sr.terms.__all__:
        yield f"[[model.terms]] kind = {getattr(sr.terms, name).kind}"
    for name in sr.catalogue.names():
        yield f"{name}: {', '.join(sr.catalogue.get(name).parameters)}"
        sets = sr.catalogue.describe(name).parameter_sets
        yield from (f"{name}: parameter_set = {each}" for each in sets)


def _results() -> Iterator[str]:
    """The variables of a run and of a sweep that use every dimension."""
    model = sr.Model([sr.terms.Resources(count=1), sr.terms.Mobility()])
    square = sr.Landscape.rectangle(cells=4)
    run = {"until": 0.01, "frames": 2, "seed": 1, "replicates": 2}
    scenario = sr.Scenario.of(model, square, sr.initial.uniform(), sr.Noise(sd=0.1), **run)
    results = {"run": sr.simulate(scenario), "sweep": sr.sweep(scenario, {"d": [0.5]}, workers=1)}
    for name, result in results.items():
        for key, variable in sorted(result.drop_vars("d", errors="ignore").variables.items()):
            dims = ("KEYS" if dim == "d" else dim for dim in variable.dims)
            yield f"A {name} has {key}({', '.join(dims)})"


if __name__ == "__main__":
    from tools import api_page, support_page

    RECORD.write_text(record(), "utf-8")
    PAGE.write_text(api_page.page(), "utf-8")
    support_page.PAGE.write_text(support_page.page(), "utf-8")
