"""Hybrids and traits, from the commands to the report and the notebook."""

import pytest
from selenium.webdriver import Keys

import spatialri as sr
from tests.report.conftest import Page
from tests.report.test_in_browser import find, pixels, visit

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def swarm():
    """Random mating without selection: half are hybrids, and there is no deficit."""
    model = sr.catalogue.get("dieckmann-neutral", m=1)
    model += sr.terms.Hybridisation(assortment=0, hybrid_fitness=1)
    return sr.compare(model, sr.Landscape.line(4, 8), [0.5, 0.5], until=30, frames=4)


@pytest.fixture(scope="module")
def report(swarm, tmp_path_factory):
    return sr.write_report(swarm, tmp_path_factory.mktemp("swarm") / "report.html")


def test_a_report_and_a_notebook_show_a_hybrid_swarm(swarm, report):
    text = Page(report).text
    for words in (
        "In space: fused",
        "Pure density 0.25 0.25",
        "Share of hybrids 0.5",
        "hybrid: 0.5",
    ):
        assert words in text
    assert "unexpected error" not in text
    assert "Share of hybrids" in swarm._repr_html_()


def test_hybrids_appear_as_the_slider_moves(browser, report):
    visit(browser, report)
    plot = find(browser, ".row .plot")[0]

    def height_of_hybrids():
        red, green, blue = pixels(plot).T
        return ((red > 0.4) & (green + blue < 0.3)).nonzero()[1].mean() / red.shape[1]

    assert height_of_hybrids() < 0.2
    find(browser, "#time")[0].send_keys(Keys.HOME)
    assert height_of_hybrids() > 0.9


def test_a_folder_has_the_traits_until_a_run_without_them_replaces_it(command, tmp_path):
    plain = sr.catalogue.get("kishi-nakazawa")
    model = plain + sr.terms.Trait("z", variance=0.5, start=[0.1, -0.1])
    rates = {"b": "0.6 * exp(-(z_1 - z_2)^2)", "d": "0.1 + 0.05 * z^2", "m": 1, "r": 1}
    model = model.with_parameters(rates | {"alpha.own": 1, "alpha.other": 0.5})
    out, line = tmp_path / "out", sr.Landscape.line(4, 8)
    sr.compare(model, line, [0.5, 0.4], until=1000, frames=3, out=out, movie=False)
    text = Page(out).text
    # The equilibrium, solved apart from spatialri, has z = 0.884034. Nobody is in allopatry.
    for words in ("Mean z 0.884", "Displacement of z undefined", "Mean z along the line"):
        assert words in text
    assert "unexpected error" not in text
    assert (out / "traits.png").is_file()
    status, _, err = command("movie", str(out), "--out", "a.mp4", "--trait", "size")
    assert status == 2 and "Unknown trait 'size'" in err
    sr.run(sr.Scenario.of(plain, until=1, frames=2), out, movie=False)
    assert not (out / "traits.png").exists()
    (out / "traits.png").write_bytes(b"the user's own")
    sr.run(sr.Scenario.of(plain, until=1, frames=2), out, movie=False)
    assert (out / "traits.png").exists()
