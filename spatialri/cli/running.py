"""The commands that list models, run and compare scenarios, and export their results."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from spatialri.cli.app import (
    FigureOption,
    JsonOption,
    NoMovieOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    app,
    changes_from,
    keeping_frames,
    load,
    report,
)
from spatialri.errors import InputError, overheard
from spatialri.runs.progress import listener
from spatialri.wording import short_time

ResultArgument = Annotated[
    Path, typer.Argument(metavar="RESULT", help="A result.nc, or its folder.")
]
ReplicateOption = Annotated[int, typer.Option(help="Which replicate, counted from 0.")]
StagesOption = Annotated[
    list[str] | None,
    typer.Option("--stage", metavar="NAME", help="Show this stage. Repeat it to sum several."),
]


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
    meanings = {term: str(term.__doc__).partition("\n")[0] for term in classes}
    sections = {
        "Models (`spatialri models NAME` shows one)": {
            name: catalogue.describe(name).summary for name in catalogue.names()
        },
        "Terms that [[model.terms]] can add": {
            term.kind: f"{meaning} Parameters: {', '.join(term.parameters) or 'none'}"
            for term, meaning in meanings.items()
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
    from spatialri.io.scenario.template import template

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


@app.command()
def run(
    scenario: ScenarioArgument,
    out: OutOption = Path("out"),
    changes: SetOption = None,
    no_movie: NoMovieOption = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run that was interrupted in DIR.")
    ] = False,
) -> None:
    """Run a scenario, and write result.nc, summary.json, overview.png and movie.mp4."""
    from spatialri import jobs
    from spatialri.io.results.stage_selection import stage_lines
    from spatialri.runs.summary import summary

    with keeping_frames("Add --resume to go on."), listener(True) as progress:
        result = jobs.run(
            scenario,
            out,
            changes=changes_from(changes),
            movie=not no_movie,
            resume=resume,
            progress=progress,
        )
    with result:
        scale = str(result.attrs.get("scale", "")).splitlines()
        outcome = _outcome_lines(summary(result), stage_lines(result, 5))
        print("\n".join([*outcome, *scale, f"Results are in {out}"]))


def _outcome_lines(summary: Mapping[str, Any], stages: list[str]) -> list[str]:
    def by_name(key: str, names: str = "species", scale: float = 1.0) -> str:
        pairs = zip(summary[names], summary[key], strict=True)
        return ", ".join(
            f"{name} {value * scale:.5g}" for name, value in pairs if value is not None
        )

    ancestry = ", with a hybrid as half of each" * ("genotypes" in summary)
    # With replicates the verdict counts every outcome, and the commonest could mislead.
    outcome = "" if "replicates" in summary else f"Outcome: {summary['outcome']}. "
    lines = [
        outcome + summary["verdict"],
        f"Mean densities at t = {summary['until']:g}{ancestry}: {by_name('mean_density')}",
        *stages,
    ]
    if ancestry and any(summary["total"]):
        per_area = sum(summary["mean_density"]) / sum(summary["total"])
        lines.append(f"By genotype: {by_name('genotype_total', 'genotypes', per_area)}")
    means = ((trait, by_name(f"{trait}_mean")) for trait in summary.get("traits", ()))
    lines += [f"Mean {trait}: {values}" for trait, values in means if values]
    if "extinction" in summary:
        risk = summary["extinction"]["any"]
        low, high = risk["interval"]
        when = f", at a median time of {short_time(risk['time']['median'])}" if risk["time"] else ""
        lines.append(
            f"Chance of losing a species: {risk['probability']:.4g} "
            f"(95% interval {low:.4g} to {high:.4g}){when}"
        )
    return lines


@app.command()
def movie(
    result: ResultArgument,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="Ends in .mp4, .webm or .gif.")
    ],
    fps: Annotated[float | None, typer.Option(help="Frames per second.")] = None,
    replicate: ReplicateOption = 0,
    stage: StagesOption = None,
    trait: Annotated[
        list[str] | None,
        typer.Option(
            "--trait", metavar="NAME", help="Show only this trait. Repeat it for several."
        ),
    ] = None,
) -> None:
    """Make a movie of a result."""
    from spatialri import plot
    from spatialri.io.results.reading import blaming_damage, open_result

    with open_result(result) as frames, blaming_damage(result):
        written = plot.animate(
            frames, out, fps=fps, replicate=replicate, stage=stage or None, trait=trait or None
        )
    print(f"Wrote {written}")


@app.command()
def geotiff(
    result: ResultArgument,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="Ends in .tif.")],
    time: Annotated[float | None, typer.Option(help="Of a saved frame. Default: the last.")] = None,
    replicate: ReplicateOption = 0,
    stage: StagesOption = None,
) -> None:
    """Write a frame of a result as a GeoTIFF, with a band per species."""
    from spatialri.io.results.reading import to_geotiff

    print(f"Wrote {to_geotiff(result, out, time=time, replicate=replicate, stage=stage or None)}")


@app.command()
def compare(
    scenario: ScenarioArgument,
    out: OutOption = Path("out"),
    changes: SetOption = None,
    no_movie: NoMovieOption = False,
) -> None:
    """Does space change the answer? Run a scenario in space and well mixed, side by side."""
    from spatialri import jobs
    from spatialri.report import where_to_look

    # From here, so that the report has the warnings of reading the scenario too.
    with keeping_frames(), listener(True) as progress, overheard():
        answer = jobs.compare(
            load(scenario, changes), out=out, movie=not no_movie, progress=progress
        )
    print(f"{answer}\n\n{where_to_look(out)}")


@app.command()
def crosscheck(
    scenario: ScenarioArgument,
    changes: SetOption = None,
    factors: Annotated[
        list[float] | None,
        typer.Option("--factor", help="A factor on mobility; repeat it. Default: 1, 10, 100, ..."),
    ] = None,
    as_json: JsonOption = False,
    figure: FigureOption = None,
) -> None:
    """Raise mobility step by step, and show the spatial run converging to the well-mixed one."""
    from spatialri.analysis import crosscheck

    answer = crosscheck.crosscheck(load(scenario, changes, figure), factors=factors or None)
    report(answer, as_json, figure, "crosscheck")
