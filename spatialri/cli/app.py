"""The application, the options that commands share, and how errors reach the user."""

from __future__ import annotations

import io
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spatialri._version import __version__
from spatialri.errors import InputError, SimulationError, SpatialriWarning, quote

if TYPE_CHECKING:
    from spatialri.analysis.results import Result
    from spatialri.scenario import Scenario

app = typer.Typer(
    help="The spatial ecology of reproductive interference. "
    "Start with: spatialri run dieckmann-allee --out out",
    epilog="Exit status: 0 done, 1 the run failed, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A TOML file, a name from `spatialri models`, or a result.nc to run again.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key, such as run.until=50, or a parameter, such as m=0.01 or "
        '"b=[0.1,0.2]". space=none makes the run well mixed. May be repeated.',
    ),
]
OutOption = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")
]
NoMovieOption = Annotated[bool, typer.Option("--no-movie", help="Leave out movie.mp4.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of sentences.")]
FigureOption = Annotated[
    Path | None, typer.Option("--figure", metavar="FILE", help="Draw it, as PNG, PDF or SVG.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"spatialri {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def changes_from(texts: list[str] | None) -> dict[str, Any]:
    from spatialri.io.scenario.reading import parse_changes

    return parse_changes(texts or [])


def vary_from(text: str, *forms: str, option: str = "--vary") -> dict[str, tuple[str | None, ...]]:
    """An option such as `--vary b=0:1` as the `vary` of an analysis, which checks the numbers.

    Args:
        text: What the user typed. An end that is left empty, as in `b=:1`, is None.
        forms: Those allowed, of "KEY=LOW:HIGH" (the default), "KEY=END" and "KEY".
        option: The option's name, for the error.
    """
    forms = forms or ("KEY=LOW:HIGH",)
    key, equals, span = (part.strip() for part in text.partition("="))
    shapes = [("=" in form, form.count(":")) for form in forms]
    if not key or (equals and not span) or (bool(equals), span.count(":")) not in shapes:
        example = "b=0.1:0.9" if any(":" in form for form in forms) else "b=0.9"
        raise InputError(
            f"{option} takes {' or '.join(forms)}, such as {example}, not {quote(text)}."
        )
    return {key: tuple(end.strip() or None for end in span.split(":"))}


def load(scenario: str, changes: list[str] | None, figure: Path | None = None) -> Scenario:
    """The scenario of an analysis. A figure that could not be saved is refused before the work."""
    from spatialri.scenario import Scenario

    if figure is not None:
        from spatialri.plotting.core.output import FIGURE_FORMATS, check_destination

        check_destination(figure, FIGURE_FORMATS, "figure")
    return Scenario.load(scenario, changes_from(changes))


def report(
    answer: Result, as_json: bool, figure: Path | None = None, plot: str = "", **options: Any
) -> None:
    """Print an answer, and save what `plot` of `spatialri.plot` draws of it with the options."""
    from spatialri.markup import plain

    print(json.dumps(plain(answer.summary()), indent=2, allow_nan=False) if as_json else answer)
    if figure is not None:
        from spatialri import plot as plotting
        from spatialri.plotting.core.output import save_drawing

        save_drawing(lambda: getattr(plotting, plot)(answer, **options), figure)


@contextmanager
def keeping_frames(advice: str = "") -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        _leave(f"Interrupted.{_kept(interruption)} {advice}".strip(), 130)


def _kept(error: BaseException) -> str:
    path = getattr(error, "path", None)
    return f" The frames so far are in {path}." if path else ""


def _leave(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # A name that the terminal's encoding lacks must not end a command whose work is done.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not issubclass(category, SpatialriWarning):
            usual(message, category, *rest, **named)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    try:
        app(prog_name="spatialri")
    except InputError as error:
        _leave(f"Error: {error}", 2)
    except SimulationError as error:
        _leave(f"Error: {error}{_kept(error)}", 1)
    except (OSError, MemoryError) as error:
        _leave(f"Error: {str(error) or 'Out of memory.'}", 1)
    finally:
        warnings.showwarning = usual
