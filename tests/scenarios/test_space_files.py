"""The scenarios as a collection: their tests, gallery entries, TOML files and movies."""

import ast
import inspect
import re
import runpy
from pathlib import Path

import imageio_ffmpeg
import pytest

import spatialri as sr

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted((ROOT / "scenarios").glob("*.py"))
FILES = sorted((ROOT / "scenarios").glob("*.toml"))
MOVIES = sorted((ROOT / "movies").iterdir())


def text_of(paths):
    return "".join(path.read_text("utf-8") for path in paths)


GALLERY = text_of((ROOT / "docs").glob("gallery*.md"))


def test_every_script_asks_a_question_is_tested_and_is_in_the_gallery():
    tested = re.findall(r'scenario\(\s*"(\w+)"', text_of(Path(__file__).parent.glob("test_*.py")))
    names = {script.stem for script in SCRIPTS}
    assert names == set(tested)
    assert names == set(re.findall(r"\]\(images/gallery/(\w+)\.png\)", GALLERY))
    assert names == {path.stem for path in (ROOT / "docs/images/gallery").iterdir()}
    for script in SCRIPTS:
        assert "?" in ast.get_docstring(ast.parse(text_of([script]))).split("\n\n")[0], script.name


@pytest.mark.slow
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_every_toml_file_loads_and_says_how_to_run_it(file):
    assert sr.Scenario.load(file).model.species
    assert file.with_suffix(".py") in SCRIPTS
    assert re.search(rf"^#.*spatialri \S+ scenarios/{file.name}", text_of([file]), re.MULTILINE)


@pytest.mark.slow
def test_every_movie_has_its_scenario_and_together_they_are_small():
    filmed = runpy.run_path(str(ROOT / "tools" / "make_movies.py"))["filmed"]()
    assert [movie.name for movie in MOVIES] == [f"{name}.mp4" for name in filmed]
    assert len(MOVIES) >= 6
    assert sum(movie.stat().st_size for movie in MOVIES) < 12e6
    for movie in MOVIES:
        assert f"`movies/{movie.name}`" in GALLERY
        frames = inspect.signature(filmed[movie.stem]).parameters["frames"].default
        assert imageio_ffmpeg.count_frames_and_secs(movie)[0] == frames
