"""`run` and `movie`, as processes of their own."""

import contextlib
import json
import os
import subprocess
import sys

import imageio_ffmpeg
import pytest

import spatialri as sr

pytestmark = pytest.mark.slow

BLOW_UP = """
[model]
species = ["n"]
birth = "n"
death = 0
mobility = 1
[space]
size = [1]
cells = [10]
[initial]
density = 1
[run]
until = 3
frames = 11
"""


def command(*arguments):
    words = [sys.executable, "-m", "spatialri", *map(str, arguments)]
    environment = os.environ | {"PATH": ""}  # No ffmpeg on the system.
    return subprocess.run(words, capture_output=True, text=True, env=environment)


@pytest.fixture(scope="module")
def allee(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "with space" / "é"
    done = command("run", "dieckmann-allee", "--set", "run.frames=5", "--out", folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert "segregated" in done.stdout
    return folder


def test_run_leaves_its_four_files(allee):
    names = {"result.nc", "summary.json", "overview.png", "movie.mp4"}
    assert {path.name for path in allee.iterdir()} == names
    summary = json.loads((allee / "summary.json").read_text())
    assert (summary["outcome"], summary["winner"], summary["settled"]) == ("segregated", None, True)
    assert summary["segregation"] == pytest.approx(0.93035, abs=5e-4)
    assert summary["stepping_seconds"] > 0
    assert imageio_ffmpeg.count_frames_and_secs(allee / "movie.mp4")[0] == 5


def test_movie_takes_its_format_from_the_name(allee, tmp_path):
    assert command("movie", allee / "result.nc", "--out", tmp_path / "a.gif").returncode == 0
    assert (tmp_path / "a.gif").read_bytes().startswith(b"GIF8")
    refused = command("movie", allee / "result.nc", "--out", tmp_path / "a.avi")
    assert refused.returncode == 2
    assert ".mp4" in refused.stderr


def test_a_blow_up_exits_1_and_damages_nothing(allee, tmp_path):
    (tmp_path / "bad.toml").write_text(BLOW_UP)
    before = {path: path.read_bytes() for path in allee.iterdir()}
    done = command("run", tmp_path / "bad.toml", "--out", allee)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("Error: The run blew up at t = 1, at x = ")
    assert "for 'n'" in done.stderr
    assert {path: path.read_bytes() for path in before} == before
    with sr.open_result(allee / "result.partial.nc") as partial:
        assert partial.density[:, 0, 0].values == pytest.approx([1, 1 / 0.7, 1 / 0.4, 10], 1e-4)
    (allee / "result.partial.nc").unlink()


def test_a_terminal_shows_progress(tmp_path):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    words = [sys.executable, "-m", "spatialri", "run", "dieckmann-allee", "--no-movie"]
    environment = os.environ | {"TERM": "xterm"}
    shown = b""
    with subprocess.Popen(words, stderr=terminal, cwd=tmp_path, env=environment) as process:
        os.close(terminal)
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", 0) as stream:
            while chunk := stream.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert b"%" in shown
    assert not (tmp_path / "out" / "movie.mp4").exists()
