import os
import re
import shlex
import shutil
import tempfile
from html import unescape
from unittest.mock import Mock

import pytest

from tests.cli.conftest import command  # noqa: F401

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
    # Chromium looks up its makers' hosts as it starts, whatever the page.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--window-size=1100,1600",
]


@pytest.fixture(scope="module")
def browser():
    programs = {name: shutil.which(name) for name in ("chromium", "chromedriver")}
    if absent := [name for name, path in programs.items() if path is None]:
        pytest.skip(f"No {' or '.join(absent)} on PATH. Install chromium and chromium-driver.")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs["chromium"]
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as profile:
        # Given both paths, Selenium Manager never starts. If it did, it would stay offline.
        patch.setenv("SE_OFFLINE", "true")
        patch.setenv("SE_AVOID_STATS", "true")
        for flag in [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * as_root]:
            options.add_argument(flag)
        with webdriver.Chrome(options, webdriver.ChromeService(programs["chromedriver"])) as driver:
            yield driver


class Page:
    """A report as its reader sees it, without a browser."""

    def __init__(self, path):
        self.html = (path / "report.html" if path.is_dir() else path).read_text("utf-8")
        visible = re.sub(r"<(script|style)\b.*?</\1>|<[^>]*>", " ", self.html, flags=re.DOTALL)
        self.text = " ".join(unescape(visible).split())

    def blocks(self, kind):
        found = re.findall(rf'<(pre|p) class="{kind}">(.*?)</\1>', self.html, re.DOTALL)
        return [unescape(text) for _, text in found]

    def arguments(self, folder, number=0):
        """Save the scenario into the folder, as the page says, and give the command's arguments."""
        program, *arguments = shlex.split(self.blocks("command")[number])
        assert program == "spatialri"
        (folder / arguments[1]).write_text(self.blocks("scenario")[number], "utf-8")
        return arguments


@pytest.fixture
def no_figures(monkeypatch):
    """Matplotlib takes longer than all else in these small runs."""
    figure = Mock(savefig=lambda path, **_: path.touch())
    monkeypatch.setattr("spatialri.plotting.analyses.comparison.comparison", lambda answer: figure)
    monkeypatch.setattr("spatialri.report.sweep.figures_of", lambda sweep: {})
