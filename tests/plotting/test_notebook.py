"""A small notebook, run in a real kernel."""

import base64
import re

import pytest

from tests.plotting.made_up import decode

pytestmark = pytest.mark.slow

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

CELLS = {
    "start": "import spatialri as sr\nrun = sr.simulate('schreiber', until=2)",
    "saved page": "sr.plot.overview(run, 'page.png')",
    "first page": "sr.plot.overview(run)",
    "named page": "page = sr.plot.overview(run)",
    "page again": "page",
    "axes": "sr.plot.time_series(run)",
    "model": "sr.catalogue.get('schreiber')",
    "landscape": "line = sr.Landscape.line(10, 20)\nline",
    "compare": "c = sr.compare('schreiber', line, until=2, out='c', movie=False, progress=True)",
    "comparison": "c",
    "movie": "sr.animate(c)",
    "sweep": "s = sr.sweep('schreiber', {'b': [0.2, 0.6]}, changes={'space': 'none'}, "
    "out='s', workers=1, progress=True)",
}


class Client(nbclient.NotebookClient):
    """Keeps each state of a progress bar, where a notebook keeps only the last."""

    def process_message(self, message, cell, index):
        if message["msg_type"] == "update_display_data":
            cell.metadata.setdefault("updates", []).append(message["content"]["data"]["text/plain"])
        return super().process_message(message, cell, index)


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)
        patch.setenv("IPYTHONDIR", str(folder / "ipython"))
        patch.setenv("TMPDIR", str(folder))
        Client(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    return dict(zip(CELLS, notebook.cells, strict=True))


def shown(cell, kind):
    return [output.data[kind] for output in cell.outputs if output.get("data", {}).get(kind)]


def test_each_figure_appears_once_and_nothing_is_printed(cells):
    drawn = {"saved page", "first page", "named page", "page again", "axes"}
    assert {name: len(shown(cell, "image/png")) for name, cell in cells.items()} == {
        name: int(name in drawn) for name in CELLS
    }
    assert not [output for cell in cells.values() for output in cell.outputs if "text" in output]


def test_objects_have_rich_displays(cells):
    assert r"\frac{\lambda\,n_{1}}" in shown(cells["model"], "text/markdown")[0]
    for name in ("landscape", "comparison"):
        (page,) = shown(cells[name], "text/html")
        assert page.count("<table") == page.count("data:image/png") == 1


def test_a_comparison_plays_side_by_side(cells, tmp_path):
    (page,) = shown(cells["movie"], "text/html")
    (tmp_path / "m.mp4").write_bytes(base64.b64decode(re.search('base64,(.*?)"', page)[1]))
    count, height, width, _ = decode(tmp_path / "m.mp4")[0].shape
    assert count == 3 and width > 2 * height


def test_progress_shows_and_then_goes(cells):
    assert "Checking the outcome and drawing" in cells["compare"].metadata["updates"]
    assert "2 of 2 runs (100%)" in cells["sweep"].metadata["updates"]
    for name in ("compare", "sweep"):
        assert not shown(cells[name], "text/html") + shown(cells[name], "text/plain")
