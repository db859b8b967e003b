import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

from spatialri.errors import InputError
from spatialri.plot import MovieError, animate
from spatialri.plotting.movie import animation, encoder
from spatialri.plotting.movie.encoder import check_movie_path
from tests.plotting.made_up import (
    AWKWARD,
    BLUE,
    CHARCOAL,
    ORANGE,
    WHITE,
    decode,
    front,
    make_run,
    near,
    quadrants,
)


def middle(frame, colour):
    """The row and column at the middle of the largest block of a colour."""
    found = near(frame, colour)
    rows, columns = found.sum(axis=1), found.sum(axis=0)
    assert found.sum() > 2000
    return tuple(int(np.median(np.flatnonzero(n > 0.7 * n.max()))) for n in (rows, columns))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "h264"), ("-b: 100%d é.WebM", "vp9"), ("c.GIF", "gif")]
)
def test_each_format_keeps_frames_colours_orientation_and_scale(tmp_path, name, codec):
    run = quadrants([1, 0.25, 0.25, 0], cells=(33, 47)).isel(y=slice(None, None, -1))
    path = tmp_path / "new" / "folder" / name
    assert animate(run, str(path), fps=5) == path
    assert list(path.parent.iterdir()) == [path] and path.stat().st_size < 100_000
    frames, meta = decode(path)
    assert (len(frames), meta["codec"].rstrip(","), meta["fps"]) == (4, codec, 5)
    assert codec == "gif" or meta["pix_fmt"].startswith("yuv420p")

    orange, blue, barrier = (middle(frames[0], colour) for colour in (ORANGE, BLUE, CHARCOAL))
    assert orange[1] + 100 < blue[1] and blue[0] + 100 < barrier[0]
    assert near(frames[0][orange], ORANGE, 5) and near(frames[0][blue], BLUE, 5)
    assert near(frames[0][barrier[0], orange[1]], WHITE, 5)
    assert near(frames[1][blue], (163, 204, 227), 8) and near(frames[3][blue], WHITE, 5)

    # Between two frames of equal density only the clock moves.
    moved = np.argwhere(~near(frames[1], frames[2], 100))
    assert len(moved) > 10 and (moved.max(axis=0) < (80, 120)).all()


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(1, 1), (2, 3), (5, 1000), (1000, 5), (1501, 1501)])
def test_any_grid_fills_a_movie_of_modest_size(tmp_path, cells):
    (frame,), meta = decode(animate(make_run(np.ones((1, 1, *cells))), tmp_path / "m.mp4"))
    assert max(meta["size"]) < 1400 and near(frame, ORANGE).mean() > 0.1
    border = np.concatenate([frame[:4], frame[-4:]], axis=None), frame[:, :4], frame[:, -4:]
    assert min(side.min() for side in border) > 230  # no label runs off the edge


def heights(frame, colour, columns):
    return np.argwhere(near(frame[:, columns], colour, 50))[:, 0]


@pytest.mark.slow
def test_profiles_move_against_a_fixed_axis(tmp_path):
    density = np.multiply.outer([[1, 0.1], [0.5, 0.1], [0.25, 0.1]], np.ones(50))
    frames, _ = decode(animate(make_run(density), tmp_path / "m.gif"))
    first, second = (
        np.array([heights(frame, colour, slice(200, 500)).mean() for frame in frames])
        for colour in (ORANGE, BLUE)
    )
    assert np.ptp(second) < 1
    np.testing.assert_allclose(
        (second - first) / (second - first)[0], [1, 4 / 9, 1.5 / 9], atol=0.01
    )


@pytest.mark.slow
def test_a_well_mixed_run_is_traced_out(tmp_path):
    run = make_run(np.tile([4.0, 3, 2, 1], (3, 1)), species=AWKWARD, title="$^$")
    frames, _ = decode(animate(run, tmp_path / "m.gif"))
    row = int(np.median(heights(frames[-1], ORANGE, slice(200, 500))))
    start, half, end = near(frames[:, row], ORANGE, 50).sum(axis=1)
    assert start < 15 and end > 500 and half == pytest.approx(end / 2, abs=10)


@pytest.mark.slow
def test_runs_side_by_side_share_their_scale(tmp_path):
    both = make_run([quadrants([0.0]).density, quadrants([1.0]).density], replicates=True)
    runs = [both, quadrants([0.25]), make_run([[1.0, 0.5]], title="$^$")]
    (frame,), _ = decode(animate(runs, tmp_path / "m.mp4", replicate=1))
    full, pale = middle(frame, BLUE), middle(frame, (163, 204, 227))
    assert abs(full[0] - pale[0]) < 3 and full[1] + 400 < pale[1]
    assert near(frame, BLUE).sum() > 25_000


@pytest.mark.slow
def test_memory_does_not_grow_with_a_run_on_disk(tmp_path):
    quadrants(np.ones(30), cells=(256, 256)).to_netcdf(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as run:
        tracemalloc.start()
        try:
            animate(run, tmp_path / "m.mp4")
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < run.density.nbytes / 2


@pytest.mark.parametrize("fault", ["missing", "refusing", "interrupted"])
def test_a_failure_is_loud_and_keeps_the_earlier_movie(tmp_path, monkeypatch, fault):
    path = tmp_path / "m.mp4"
    path.write_bytes(b"earlier")

    def render(index):
        if fault == "interrupted" and index == 2:
            raise KeyboardInterrupt
        return np.zeros((200, 200, 4), np.uint8)

    if fault == "missing":
        monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(tmp_path / "absent"))
        expected = pytest.raises(MovieError, match=r"m\.mp4.*did not start")
    elif fault == "refusing":
        monkeypatch.setitem(encoder._OPTIONS, ".mp4", "-c:v nonesuch")
        expected = pytest.raises(MovieError, match=r"(?s)m\.mp4.*nonesuch")
    else:
        expected = pytest.raises(KeyboardInterrupt)
    with expected:
        encoder.encode(path, render, 50, 10)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


def test_paths_are_checked_without_creating_anything(tmp_path):
    (tmp_path / "folder.mp4").mkdir()
    (tmp_path / "file").touch()
    refusals = {
        "m.avi": r"\.mp4, \.webm, \.gif",
        "m": "extension",
        "folder.mp4": "is a folder",
        "file/deeper/m.mp4": "not a writable folder",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            check_movie_path(tmp_path / name)
    assert check_movie_path(tmp_path / "new" / "m.Mp4") == tmp_path / "new" / "m.Mp4"
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("run", "options", "message"),
    [
        (list, {}, "at least one run"),
        (lambda: [front(), front(frames=3)], {}, "same times"),
        (lambda: [front(), front(species=["a", "b"])], {}, "same species"),
        (front, {"replicate": 1}, "no replicate 1"),
        *((front, {"fps": fps}, "fps must be") for fps in (0, np.nan, "5", 60)),
    ],
)
def test_bad_input(tmp_path, run, options, message):
    with pytest.raises(InputError, match=message):
        animate(run(), tmp_path / "m.gif", **options)


@pytest.mark.slow
def test_uneven_frames_are_held_for_their_share_of_the_time(tmp_path):
    """The frames are the nearest ones for 1, 4 and 3 of the 8 years."""
    run = quadrants([1, 0, 1]).assign_coords(time=[2000, 2002, 2008])
    frames, _ = decode(animate(run, tmp_path / "m.mp4"))
    blue = middle(frames[0], BLUE)
    empty = np.flatnonzero([near(frame[blue], WHITE, 20) for frame in frames])
    assert (empty[0] / len(frames), len(empty) / len(frames)) == (1 / 8, 4 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["continuous", "generations"])
@pytest.mark.parametrize("times", [(-12_000, -10_400), (100_000, 900_000)])
def test_long_times_get_labels_that_stay_apart(monkeypatch, times, kind):
    sheets, make_sheet = [], animation.make_sheet
    monkeypatch.setattr(animation, "encode", lambda *_: None)
    monkeypatch.setattr(
        animation, "make_sheet", lambda *a: sheets.append(make_sheet(*a)) or sheets[0]
    )
    run = make_run([[1.0], [2.0]], times=np.array(times, float), time_kind=kind)
    animate([run, run])
    for ax in sheets[0].axes[0]:
        shown = [t for t in ax.get_xticklabels() if times[0] <= t.get_position()[0] <= times[1]]
        boxes = [label.get_window_extent() for label in shown]
        assert len(boxes) >= 3 and all(left.x1 < right.x0 for left, right in pairwise(boxes))
