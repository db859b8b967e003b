"""The report in headless Chromium."""

import base64
import io
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import WebDriverWait

import spatialri as sr

pytestmark = pytest.mark.slow

NAMES = ["<b>x</b>", '</script>"&amp;']
KINDS = ["line", "map", "sweep"]


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    model = sr.catalogue.get("schreiber", species=NAMES, b=0.7)
    line = sr.Scenario.of(model, sr.Landscape.line(20, 40), sr.initial.contact(0.6), until=40)
    # The north-east corner is no habitat.
    square = sr.Landscape.rectangle((20, 20), (20, 20), habitat="1 - (x > 15) * (y > 15)")
    answers = {
        "line": sr.compare(line),
        "map": sr.compare(model, square, sr.initial.contact(0.6), until=40),
        "sweep": sr.sweep(line, {"b": [0.1, 0.7]}, workers=1),
    }
    return {
        kind: sr.write_report(answer, folder / f"{kind}.html") for kind, answer in answers.items()
    }


def visit(browser, path):
    for log in ("browser", "performance"):
        browser.get_log(log)
    browser.get(path.as_uri())


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def pixels(element):
    element.parent.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
    return np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB")) / 255


def requests(browser):
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    sent = (event["params"] for event in events if event["method"] == "Network.requestWillBeSent")
    # The browser's own start page may still be loading.
    addresses = {each["request"]["url"] for each in sent if each["documentURL"].startswith("file:")}
    return {address for address in addresses if not address.startswith("data:")}


@pytest.mark.parametrize("kind", KINDS)
def test_the_slider_changes_every_picture_and_nothing_leaves_the_page(browser, reports, kind):
    visit(browser, reports[kind])
    (slider,), (clock,) = find(browser, "#time"), find(browser, "#clock")
    plots = [*find(browser, ".row .plot")[:2], *find(browser, "#portrait .plot")]
    assert len(plots) == 3 and clock.text == "generation 40"
    at_the_end = list(map(pixels, plots))
    slider.send_keys(Keys.HOME)
    assert clock.text == slider.get_attribute("aria-valuetext") == "generation 0"
    for plot, before in zip(plots, at_the_end, strict=True):
        assert np.abs(pixels(plot) - before).max() > 0.2
    assert requests(browser) == {reports[kind].as_uri()}
    assert browser.get_log("browser") == []


def test_play_runs_from_the_start_to_the_end_and_pauses(browser, reports):
    visit(browser, reports["line"])
    (slider,), (button,) = find(browser, "#time"), find(browser, "#play")
    wait = WebDriverWait(browser, 60, poll_frequency=0.05)
    button.send_keys(Keys.ENTER)
    wait.until(lambda _: 2 <= int(slider.get_property("value")) < 40)
    button.send_keys(Keys.ENTER)
    paused_at = slider.get_property("value")
    browser.execute_async_script("setTimeout(arguments[0], 400)")
    assert button.text == "Play" and slider.get_property("value") == paused_at
    slider.send_keys(Keys.END, Keys.LEFT, Keys.LEFT)
    button.click()
    wait.until(lambda _: slider.get_property("value") == "40" and button.text == "Play")
    assert browser.get_log("browser") == []


def test_a_map_has_north_up_and_the_species_in_their_colours(browser, reports):
    visit(browser, reports["map"])
    spatial, mixed = map(pixels, find(browser, ".row .plot")[:2])
    first, second = (np.array(to_rgb(sr.plot.species_style(i)["color"])) for i in range(2))

    def at(picture, x, y):
        return picture[int((1 - y) * len(picture)), int(x * picture.shape[1])]

    assert at(spatial, 0.1, 0.1) == pytest.approx(first, abs=0.05)
    assert at(spatial, 0.9, 0.1) == pytest.approx(second, abs=0.05)
    assert at(mixed, 0.9, 0.1) == pytest.approx(first, abs=0.05)  # The commoner one wins.
    assert at(spatial, 0.9, 0.9).max() < 0.25 and at(mixed, 0.9, 0.9).max() < 0.25


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_and_the_page_suits_a_phone_and_a_screen_reader(browser, reports, kind):
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        visit(browser, reports[kind])
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    find(browser, "#time")[0].send_keys(Keys.HOME)  # Readings then come by way of the script.
    for selector in ("table", ".reading", ".key"):
        assert all(name in find(browser, selector)[0].text for name in NAMES)
    assert browser.find_elements("xpath", "//b[text()='x']") == []
    assert len(find(browser, "script")) == 2
    pictures = find(browser, "img, [role=img]")
    assert len(pictures) >= 5 and all(len(each.accessible_name) > 20 for each in pictures)


def test_equations_are_typeset_and_the_scenario_downloads_as_shown(browser, reports):
    visit(browser, reports["line"])
    above, below = (part.rect for part in find(browser, "mfrac")[0].find_elements("xpath", "*"))
    assert above["y"] + above["height"] <= below["y"]
    shown = find(browser, "pre.scenario")[0].get_property("textContent")
    address = find(browser, "a[download='scenario.toml']")[0].get_attribute("href")
    assert base64.b64decode(address.partition(",")[2]).decode() == shown
    button = find(browser, ".copy")[0]
    button.click()
    WebDriverWait(browser, 60, 0.05).until(lambda _: button.text == "Copied")


def test_the_checks_see_a_request_and_the_policy_stops_it(browser, reports, tmp_path):
    asked = []

    class Recorder(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            address, page = (
                f"http://127.0.0.1:{server.server_port}/dot.png",
                tmp_path / "leaky.html",
            )
            leaky = (
                reports["line"].read_text("utf-8").replace("<main>", f'<main><img src="{address}">')
            )
            page.write_text(leaky, "utf-8")
            visit(browser, page)
            assert "Content Security Policy" in browser.get_log("browser")[0]["message"]
            assert asked == []
            page = tmp_path / "unguarded.html"
            page.write_text(re.sub("<meta http-equiv.*", "", leaky), "utf-8")
            # Chromium now and then drops a request before it is sent, so load until one arrives.
            WebDriverWait(browser, 60).until(lambda _: visit(browser, page) or asked)
            assert address in requests(browser) and set(asked) == {"/dot.png"}
        finally:
            server.shutdown()
