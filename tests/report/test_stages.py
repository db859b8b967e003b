"""Species with stages, from the commands to the report."""

import numpy as np
import pytest
from selenium.webdriver import Keys

import spatialri as sr
from tests.report.conftest import Page
from tests.report.test_in_browser import find, pixels, visit

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("stages")
    model = sr.catalogue.get("schreiber", sigma=2) + sr.terms.Sexes() + sr.terms.SterileMales()
    model = model.with_parameters({"beverton_holt.stage": "adult"})
    release = {"time": 4, "species": 2, "stage": "sterile", "add": 40, "where": "x > 15"}
    square = sr.Landscape.rectangle(20, 20)
    sr.compare(model, square, until=4, events=release, out=out, movie=False)
    return out


def test_the_report_names_the_stages_and_what_acts_on_them(folder):
    text = Page(folder).text
    for words in (
        "Each has the stages female, male, sterile. Its density is their sum, without sterile.",
        'beverton_holt.stage "adult"',
        'stage = "sterile"',
        "sterile (not counted) 0 10",  # 40 on a quarter of the square
        "Total density (male)",
    ):
        assert words in text
    assert "unexpected error" not in text


def test_a_stages_map_opens_and_follows_the_slider(browser, folder):
    visit(browser, folder / "report.html")
    find(browser, ".stage summary")[-1].click()
    plot = find(browser, ".stage[open] .plot")[0]
    picture = pixels(plot)
    left, right = picture[len(picture) // 2, [20, -20]]
    assert left.min() > 0.95 and right == pytest.approx([0, 114 / 255, 178 / 255], abs=0.05)
    find(browser, "#time")[0].send_keys(Keys.HOME)
    assert pixels(plot)[5:-5, 5:-5].min() > 0.95
    assert browser.get_log("browser") == []


def test_the_commands_export_a_stage(command, folder):
    rasterio = pytest.importorskip("rasterio")
    assert command("geotiff", str(folder), "--out", "a.tif", "--stage", "adult").status == 0
    with rasterio.open("a.tif") as file, sr.open_result(folder) as run:
        assert file.descriptions == ("species 1", "species 2")
        np.testing.assert_allclose(file.read()[:, ::-1], run.density[-1], rtol=1e-6)
    status, _, err = command("movie", str(folder), "--out", "a.mp4", "--stage", "steril")
    assert status == 2 and "Did you mean 'sterile'" in err
