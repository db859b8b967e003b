"""What objects offer a notebook, read without one."""

import base64
import io
import pickle
import re
import tracemalloc
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.image import imread

import spatialri as sr
from spatialri.plotting.movie import animation
from spatialri.plotting.notebook import landscape_figure
from spatialri.space.gis.raster import Raster
from tests.plotting.made_up import CHARCOAL, decode, make_run, near

NAMES = ["<b>x</b> a_b$", r"*c* $ \(d\) | &amp;"]


class Shown(HTMLParser):
    """The pieces of text, and the embedded files, of an object's HTML or Markdown."""

    def __init__(self, value):
        super().__init__()
        self.pieces, self.files = [], []
        if hasattr(value, "_repr_html_"):
            self.feed(value._repr_html_())
        else:
            self.feed(MarkdownIt().enable("table").render(value._repr_markdown_()))
        self.text = "".join(self.pieces)

    def handle_data(self, data):
        self.pieces.append(data)

    def handle_starttag(self, tag, attributes):
        if source := dict(attributes).get("src"):
            kind, content = re.fullmatch("data:(.*);base64,(.*)", source).groups()
            self.files.append((tag, kind, base64.b64decode(content)))

    def picture(self):
        ((_, _, content),) = self.files
        return 255 * imread(io.BytesIO(content))[..., :3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda model: model,
        lambda model: model.replace(species=2, name=NAMES[0], citation=NAMES[1]),
        sr.Scenario.of,
        sr.equilibria,
        lambda model: sr.compare(model, sr.Landscape.line(10, 20), until=2),
    ],
)
def test_names_stay_text(make):
    shown = Shown(make(sr.catalogue.get("schreiber", species=NAMES)))
    assert all(name in shown.text for name in NAMES)
    # MathJax would typeset what lies between delimiters within one piece of text.
    assert not any("a_b$" in piece or r"\(d" in piece for piece in shown.pieces)


def test_a_term_shows_its_formula_and_values():
    page = sr.terms.FrequencyInterference(b=(0.2, 0.3))._repr_markdown_()
    assert r"\text{factor on births} &= \frac{n_{1}}{n_{1} + b_{12}\,n_{2}}" in page
    assert r"| b | \[0.2, 0.3\] | interference suffered" in page


def test_every_term_and_published_model_has_equations():
    terms = [getattr(sr.terms, name)() for name in sr.terms.__all__]
    typed = sr.Model.from_formulas(["u"], birth="r * warmth", death=1, parameters={"r": 2})
    for each in (*terms, *typed.terms, *map(sr.catalogue.describe, sr.catalogue.names())):
        assert r"\begin{aligned}" in each._repr_markdown_()


def test_a_scenario_shows_its_parts():
    event = sr.Event(time=3, remove=0.5)
    line, noise = sr.Landscape.line(7, 14), sr.Noise(sd=0.2)
    shown = Shown(sr.Scenario.of("schreiber", line, noise=noise, events=[event], until=12))
    for words in ("When rarity has costs", "14, each 0.5", "sd = 0.2", "time = 3", "until = 12"):
        assert words in shown.text
    assert len(shown.files) == 1


@pytest.mark.slow
def test_a_landscape_shows_its_facts_and_its_map():
    options = {"boundary": {"y": "periodic"}, "outside": "lethal", "layers": {"pine": "x + t"}}
    shown = Shown(sr.Landscape.rectangle((4, 2), (40, 10), habitat="x > 1", **options))
    facts = ("4 by 2", "40 by 10, each 0.1 by 0.2", "bottom, top: periodic", "75% of", "lethal")
    assert all(words in shown.text for words in facts)
    assert near(shown.picture(), CHARCOAL, 2).sum() > 5000


@pytest.mark.slow
def test_a_small_map_keeps_a_thin_barrier_and_has_north_up():
    habitat = np.ones((900, 600), bool)
    habitat[:, 0] = False
    layers = {"north": np.broadcast_to(np.arange(900.0)[:, None], habitat.shape), "east": "x + t"}
    space = sr.Landscape.rectangle((2, 3), (600, 900), habitat=habitat, layers=layers)
    axes = landscape_figure(space, list(layers)).axes
    (cover,), (north,), (east,) = (ax.images for ax in axes)
    assert cover.get_array()[0, :2].tolist() == [0.5, 1]
    assert north.origin == "lower" and north.get_array()[[0, -1], 0].tolist() == [1, 898]
    assert north.get_extent() == pytest.approx([0, 2, 0, 3])
    assert east.get_array()[0, 150] == pytest.approx(1, abs=0.01)
    assert axes[2].get_title() == "east, at t = 0"


@pytest.mark.slow
def test_a_huge_landscape_is_not_laid_out():
    space = sr.Landscape.rectangle(1, 30_000)
    tracemalloc.start()
    try:
        assert "30,000 by 30,000" in Shown(space).text
        assert tracemalloc.get_traced_memory()[1] < 30_000**2 / 10
    finally:
        tracemalloc.stop()


def test_a_layer_that_cannot_be_worked_out_is_named():
    assert "Unknown name 'slope'" in Shown(sr.Landscape.line(layers={"a": "slope * x"})).text


def test_a_raster_shows_its_values_and_units():
    shown = Shown(Raster([[1, np.nan], [2, 7]], spacing=(30, 30), unit="metre", name=NAMES[0]))
    assert all(words in shown.text for words in (NAMES[0], "60 by 60 m", "1 to 7", "25% of"))
    assert near(shown.picture(), CHARCOAL, 2).sum() > 5000


@pytest.mark.parametrize(
    ("name", "tag", "kind"),
    [
        ("a.mp4", "video", "video/mp4"),
        ("a.WEBM", "video", "video/webm"),
        ("a.gif", "img", "image/gif"),
    ],
)
def test_a_movie_is_embedded_whole_up_to_a_limit(tmp_path, monkeypatch, name, tag, kind):
    movie = animation.Movie(tmp_path / name)
    movie.write_bytes(b"frames")
    assert Shown(movie).files == [(tag, kind, b"frames")]
    monkeypatch.setattr(animation, "MOST_BYTES", 5)
    assert not Shown(movie).files and str(movie) in Shown(movie).text


@pytest.mark.slow
def test_a_movie_without_a_path_is_still_a_path():
    movie = sr.animate(make_run([[1.0], [2.0]]))
    assert isinstance(movie, Path) and len(decode(movie)[0]) == 2
    assert pickle.loads(pickle.dumps(movie)) == Path(movie)
    assert movie.parent._repr_html_() is None
