"""The manual builds, its links lead somewhere, and its examples work as they are shown."""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import typer
import xarray as xr

import spatialri as sr
from spatialri.cli.app import app, load
from tests.cli.conftest import command  # noqa: F401

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def blocks(page, *languages):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [text for language, _, text in found if language in languages]


def for_pages_with(*languages):
    pages = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def commands(page):
    """The words of each command on the page, and the lines that it is shown to print."""
    for block in blocks(page, "sh", "console"):
        block = block.replace("\\\n", "")
        prompted = block.startswith("$ ")
        for entry in re.split(r"^\$ " if prompted else r"\n", block, flags=re.MULTILINE):
            line, _, shown = entry.partition("\n")
            if words := shlex.split(line, comments=True):
                yield words, [part for part in shown.splitlines() if part != "..."]


def write_land_cover(path):
    """Stands for the reader's own GeoTIFF: forest and shrub, with a lake."""
    cover = np.full((48, 96), 42.0)
    cover[:, 70:], cover[16:32, 32:48] = 52, 11
    raster = sr.maps.read_raster(cover, spacing=30, origin=(300_000, 4_100_000), crs="EPSG:32612")
    sr.maps.write_geotiff(raster, path)


@pytest.fixture
def reader(page, tmp_path, monkeypatch):
    """A working folder that holds the files which the page tells its reader to have."""
    monkeypatch.chdir(tmp_path)
    for source in (TUTORIAL, page):
        for _, name, text in BLOCK.findall(source.read_text("utf-8")):
            if name:
                Path(name).write_text(text, "utf-8")
    for name in ("cover.tif", "nlcd2011.tif"):
        if name in page.read_text("utf-8"):
            write_land_cover(name)
    yield tmp_path
    plt.close("all")


@pytest.mark.slow
@for_pages_with("python")
def test_examples_run(page, reader):
    namespace = {"__name__": "example"}
    for example in blocks(page, "python"):
        exec(compile(example, page.name, "exec"), namespace)


@for_pages_with("toml")
def test_scenario_examples_load(page, reader):
    around_a_fragment = {
        "model": {"name": "kishi-nakazawa"},
        "space": {"size": [60, 60], "cells": [60, 60]},
    }
    for example in blocks(page, "toml"):
        tables = tomllib.loads(example)
        scenario = sr.Scenario.load(tables if "model" in tables else around_a_fragment | tables)
        assert set(tables) - {"format_version"} <= set(scenario.tables())


@pytest.mark.slow
@for_pages_with("sh", "console")
def test_commands_parse_and_their_scenarios_load(page, reader):
    known = typer.main.get_command(app).commands
    for (program, *words), _ in commands(page):
        if program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text("utf-8")
        elif program == "spatialri" and words != ["--version"]:
            given = known[words[0]].make_context(words[0], words[1:]).params
            source = given.get("scenario", "result.nc")
            if source.startswith("scenarios/"):
                load(str(ROOT / source), given["changes"])
            elif Path(source).exists() or not re.search(r"[./]", source):
                load(source, given["changes"])


@pytest.mark.slow
@pytest.mark.parametrize("page", [README, TUTORIAL], ids=lambda page: page.name)
def test_a_reader_can_follow_the_commands_to_a_report(page, reader, command):  # noqa: F811
    reports = []
    for (program, *words), shown in commands(page):
        if program == "python":
            runpy.run_path(str(ROOT / words[0]), run_name="__main__")
            assert Path("out", words[0].removeprefix("scenarios/")).with_suffix(".png").exists()
        elif program == "spatialri":
            finished = command(*words)
            assert (finished.status, finished.err) == (0, ""), words
            printed = " ".join(finished.out.split())
            assert [line for line in shown if " ".join(line.split()) not in printed] == []
            if words[0] == "compare":
                reports.append(Path(words[words.index("--out") + 1], "report.html"))
    assert reports and all(report.exists() for report in reports)
    with xr.open_dataset(reports[-1].with_name("result.nc")) as last:
        assert last.density.shape[-2:] == (15, 36)  # The tutorial's map.


def test_links_lead_to_files_and_the_readme_lists_every_page():
    linked = {
        page: {
            (page.parent / target).resolve()
            for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
        }
        for page in PAGES
    }
    assert [path for paths in linked.values() for path in paths if not path.exists()] == []
    assert set(PAGES[1:]) - linked[README] == set()


def test_files_of_the_repository_that_the_manual_names_exist():
    folders = "benchmarks|docs|movies|scenarios|spatialri|tests|tools"
    path = re.compile(rf"(?<![\w/])(?:{folders})/[\w./-]*(?:\.[a-z][a-z0-9]+\b|/(?=`))")
    named = {name for page in PAGES for name in path.findall(page.read_text("utf-8"))}
    assert "scenarios/schreiber_fig1.py" in named
    roots = (ROOT, ROOT / "tests")  # The validation page names tests from within their folder.
    assert sorted(n for n in named if not any((root / n).exists() for root in roots)) == []


def test_nobody_is_told_to_install_by_name():
    """The project is on no registry, where its name would find nothing or a stranger's package."""
    by_name = re.compile(r"""pip install ["']?spatialri(?!(\[[\w,]+\])? @)""")
    files = [*PAGES, *(ROOT / "spatialri").rglob("*.py"), *(ROOT / "scenarios").glob("*.py")]
    assert [file.name for file in files if by_name.search(file.read_text("utf-8"))] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {sr.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_site_builds_strictly_and_loads_nothing_from_outside(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    outside = re.compile(r"""<(?:link|script|img|iframe)\b[^>]*(?:href|src)=["']?(?:https?:)?//""")
    for page in PAGES[1:]:
        assert not outside.search((tmp_path / f"{page.stem}.html").read_text("utf-8"))
    for name, anchor in re.findall(r"docs/([\w-]+)\.md#([\w-]+)", README.read_text("utf-8")):
        assert f'id="{anchor}"' in (tmp_path / f"{name}.html").read_text("utf-8")
