"""Every figure takes `ax` second, keeps to it, and returns it."""

import inspect
from functools import cache

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import spatialri as sr
from tests.plotting.made_up import front, make_run, new_axes, quadrants, with_stages, with_trait

FIGURES = sorted(set(sr.plot.__all__) - {"MovieError", "animate", "species_style"})
ALLEE = ("dieckmann-allee", sr.Landscape.line(1, 60), sr.initial.contact(0.6))


@cache
def survey():
    model = sr.catalogue.get("schreiber", species=["$a^$", "<b>x</b>"])
    return sr.theory.survey(sr.Scenario.of(model, noise=sr.Noise(sd=0.2)))


@cache
def sweep():
    vary, changes = {"b": [0.2, 0.6], "noise.sd": [0.1, 0.2]}, {"space": "none", "run.until": 5}
    return sr.sweep("schreiber", vary, changes=changes, replicates=4, workers=1)


@cache
def compared():
    return sr.compare(*ALLEE, until=10, frames=6)


def cubic(a=0.3):
    """Its front has the speed (1 - 2a) / sqrt(2)."""
    rates = {"birth": ["(1 + a) * u"], "death": ["a + u^2"], "mobility": [1]}
    return sr.Model.from_formulas(["u"], **rates, parameters={"a": a})


def mosaic():
    start, square = sr.initial.random(), sr.Landscape.rectangle(0.2, 16)
    return sr.simulate("dieckmann-allee", square, start, until=4, frames=5, seed=1)


ANSWERS = {
    "bifurcation": lambda: sr.phase.bifurcation(cubic(), "a", 0.2, 0.3),
    "branch": lambda: sr.patterns.follow(
        cubic(), "a", 0.35, sr.Landscape.line(1, 8), [1.0], until=1, refine=False
    ),
    "carrying_simplex": lambda: survey()["carrying_simplex"],
    "coarsening": lambda: sr.fronts.coarsening(mosaic()),
    "coexistence_plane": lambda: sr.theory.niche_difference("lotka-volterra"),
    "comparison": compared,
    "crosscheck": lambda: sr.crosscheck(*ALLEE, until=1),
    "density_map": quadrants,
    "dispersion": lambda: sr.patterns.dispersion("dieckmann-allee", at=[0.25, 0.25]),
    "extinction_risk": sweep,
    "fate": lambda: sr.phase.fate(cubic(), start=0.5),
    "fecundity_ratio": lambda: survey()["fecundity_ratio"],
    "frequency_dynamics": lambda: survey()["frequency_dynamics"],
    "front": lambda: sr.front(cubic()),
    "front_position": lambda: sr.fronts.front_position(compared().spatial),
    "invasion_rates": lambda: survey()["invasion"],
    "isoclines": lambda: sr.theory.isoclines("consumer-resource"),
    "outcome_map": sweep,
    "outcome_regions": lambda: sr.theory.outcome_regions(
        "lotka-volterra", {"alpha_12": [0.5, 2.5], "alpha_21": [0.5, 2.5]}
    ),
    "overview": front,
    "phase_diagram": sweep,
    "phase_portrait": lambda: sr.equilibria("lotka-volterra"),
    "pinning": lambda: sr.thresholds.pinning(
        cubic("0.3 + 0.01*x"), sr.Landscape.line(40, 80), ["x < 10"]
    ),
    "profiles": front,
    "relative_fitness": lambda: survey()["relative_fitness"],
    "space_time": front,
    "stages": lambda: with_stages(np.ones((3, 2, 4, 5))),
    "standstill": lambda: sr.fronts.standstill(cubic(), "a", 0.3, 0.7),
    "steady_pattern": lambda: sr.patterns.steady(*ALLEE, until=20, refine=False),
    "sweep_measure": sweep,
    "theory": survey,
    "threshold": lambda: sr.thresholds.smallest_habitat("dieckmann-neutral"),
    "time_series": front,
    "traits": lambda: with_trait(front(), 1.0),
}
OPTIONS = {
    "outcome_map": {"side": "well_mixed"},
    "outcome_regions": {"show": "frequency"},
    "sweep_measure": {"measure": "well_mixed_risk"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_keeps_to_its_place_in_a_grid(name):
    draw, answer = getattr(sr.plot, name), ANSWERS[name]()
    assert list(inspect.signature(draw).parameters)[1] == "ax"
    figure = Figure(figsize=(11, 8))
    FigureCanvasAgg(figure)
    ax, *others = figure.subplots(2, 2, gridspec_kw={"wspace": 0.3, "hspace": 0.35}).flat
    place = ax.bbox.frozen()

    def surroundings():
        neighbours = [(each.get_children(), each.get_position().bounds) for each in others]
        return figure.get_children(), neighbours, plt.get_fignums(), dict(matplotlib.rcParams)

    before = surroundings()
    assert draw(answer, ax, **OPTIONS.get(name, {})) is ax
    assert surroundings() == before
    assert ax.has_data() and ax.get_xlabel()
    # Beyond its place there is room for the usual ticks, labels and one line of title.
    drawn = ax.get_tightbbox()
    assert drawn.x1 < place.x1 + 25 and drawn.y1 < place.y1 + 30
    assert drawn.x0 > place.x0 - 110 and drawn.y0 > place.y0 - 60


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_refuses_what_it_cannot_draw(name):
    before = plt.get_fignums()
    with pytest.raises(sr.InputError, match=r"draws what sr\.|A run is"):
        getattr(sr.plot, name)("schreiber", **OPTIONS.get(name, {}))
    assert plt.get_fignums() == before


def test_a_whole_grid_is_not_an_ax():
    with pytest.raises(sr.InputError, match="one Matplotlib Axes"):
        sr.plot.overview(front(), Figure().subplots(2))
    with pytest.raises(sr.InputError, match="not both"):
        sr.plot.overview(front(), new_axes(), path="page.png")


def test_a_comparison_on_an_ax_has_both_runs():
    answer = compared()
    ax = sr.plot.comparison(answer, new_axes())
    expected = np.vstack([run.mean_density.T for run in (answer.spatial, answer.well_mixed)])
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    assert ax.get_ylim()[1] > expected.max()


@pytest.mark.slow
def test_pyplot_has_the_pages_to_be_shown_and_not_those_to_be_saved(tmp_path):
    plt.close("all")
    run = make_run([[1.0], [2.0]])
    sr.plot.overview(run, path=tmp_path / "page.svg")
    assert (tmp_path / "page.svg").exists() and not plt.get_fignums()
    page = sr.plot.overview(run)
    assert [plt.figure(number) for number in plt.get_fignums()] == [page]
    plt.close(page)


@pytest.mark.filterwarnings("error:Glyph")
def test_a_letter_that_the_font_lacks_comes_from_another():
    # DejaVu Sans has no hiragana. STIX, which also comes with Matplotlib, has this one.
    name = "\N{HIRAGANA LETTER NO}"
    figure = sr.plot.time_series(make_run([[1.0]], species=[name]), new_axes()).figure
    figure.canvas.draw()
    with pytest.raises(UserWarning, match="Glyph"):
        figure.text(0, 0, name).get_window_extent()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "scale", "edges"),
    [
        ([0, 1, 2, 7], "linear", [-0.5, 0.5, 1.5, 4.5, 9.5]),
        ([1e4, 1, 100, 1e6], "log", [0.1, 10, 1e3, 1e5, 1e7]),
        ([0, 1, 100, 1e4], "linear", [-0.5, 0.5, 1.5, 2.5, 3.5]),
        ([1, 1.01, 1.02, 500], "linear", [-0.5, 0.5, 1.5, 2.5, 3.5]),
    ],
)
def test_no_listed_value_is_drawn_as_a_hairline(values, scale, edges):
    listed = sweep().isel(b=[0, 1, 0, 1]).assign_coords(b=values)
    ax = sr.plot.outcome_map(listed, new_axes(), side="well_mixed")
    assert ax.get_xscale() == scale
    assert ax.collections[0].get_coordinates()[0, :, 0].tolist() == pytest.approx(edges)
    if edges[-1] == 3.5:
        assert [float(tick.get_text()) for tick in ax.get_xticklabels()] == values


def test_a_figure_takes_its_arguments_by_the_names_that_help_shows():
    ax = new_axes()
    answer = survey()["frequency_dynamics"]
    assert sr.plot.frequency_dynamics(answer=answer, ax=ax, measure="advantage") is ax
    text = inspect.getdoc(sr.plot.frequency_dynamics)
    assert "\n    answer: What `sr.theory.frequency_dynamics` returns.\n    ax: " in text
    assert text.index("    ax: ") < text.index("    measure: ") < text.index("Returns:")
