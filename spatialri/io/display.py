"""A scenario as a notebook shows it: the model, the landscape, and the other tables of its file."""

from __future__ import annotations

from typing import TYPE_CHECKING

from spatialri.io.tables import given_keys
from spatialri.markup import markdown_table
from spatialri.model.display import format_value, markdown

if TYPE_CHECKING:
    from spatialri.io.scenario import Scenario


def scenario_markdown(scenario: Scenario) -> str:
    tables = {"initial": {"kind": scenario.initial.kind, **given_keys(scenario.initial)}}
    if scenario.noise.environmental or scenario.noise.demographic:
        tables["noise"] = given_keys(scenario.noise)
    tables |= {f"event {n}": given_keys(event) for n, event in enumerate(scenario.events, 1)}
    tables["run"] = given_keys(scenario.run)
    rows = [
        (name, ", ".join(f"{key} = {format_value(value)}" for key, value in keys.items()))
        for name, keys in tables.items()
    ]
    settings = markdown_table(rows, ("Table", "Keys"))
    return "\n\n".join([markdown(scenario.model), scenario.space._repr_html_(), settings])
