"""The commands `models` and `new`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from spatialri.cli.app import app
from spatialri.errors import InputError


@app.command()
def models(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A model's name.")] = None,
) -> None:
    """List the published models and the terms, or show one model's equations and citation."""
    print(_listing() if name is None else _description(name))


def _listing() -> str:
    from spatialri import catalogue
    from spatialri.model import terms

    classes = [getattr(terms, name) for name in terms.__all__]
    sections = {
        "Models (`spatialri models NAME` shows one)": {
            name: catalogue.describe(name).summary for name in catalogue.names()
        },
        "Terms that [[model.terms]] can add": {
            term.kind: f"{term.__doc__} Parameters: {', '.join(term.parameters) or 'none'}"
            for term in classes
        },
    }
    return "\n\n".join(
        "\n".join([title, *(f"  {name:31} {text}" for name, text in rows.items())])
        for title, rows in sections.items()
    )


def _description(name: str) -> str:
    from spatialri import catalogue
    from spatialri.model.display import format_value

    entry = catalogue.describe(name)
    heading, _, body = str(catalogue.get(name)).partition("\n")
    blocks = [f"{heading}: {entry.summary}\n{body}"]
    if entry.parameter_sets:
        rows = ["Parameter sets (--set model.parameter_set=NAME)"]
        for label, values in entry.parameter_sets.items():
            changes = ", ".join(f"{key} = {format_value(value)}" for key, value in values.items())
            rows.append(f"  {label}: {changes or 'the defaults'}")
        blocks.append("\n".join(rows))
    if len(entry.times) > 1:
        blocks.append(f"Time\n  {entry.times[0]}, or --set model.time={entry.times[1]}")
    return "\n\n".join([*blocks, f"Default scenario (spatialri run {entry.name})\n  {entry.shows}"])


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A name from `spatialri models`.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Write to a new file instead.")
    ] = None,
) -> None:
    """Print a commented scenario file to start from."""
    from spatialri.io.scenario.writing import template

    text = template(name)
    if out is None:
        print(text, end="")
        return
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot create {out}: {error.strerror}.") from None
    print(f"Wrote {out}. Edit it, then: spatialri run {out} --out out")
