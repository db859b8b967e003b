import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import spatialri as sr

RAGGED = sr.Landscape.rectangle((2, 1), (6, 4), habitat="x + y > 0.5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "replicates", "dims"),
    [
        (None, 1, ("time", "species")),
        (sr.Landscape.line(2, 6), 1, ("time", "species", "x")),
        (RAGGED, 1, ("time", "species", "y", "x")),
        (RAGGED, 3, ("replicate", "time", "species", "y", "x")),
    ],
)
@pytest.mark.filterwarnings("ignore:The front")  # The seed is drawn, and a few starts give one.
def test_the_file_holds_what_memory_does_and_enough_to_run_again(tmp_path, space, replicates, dims):
    job = ("dieckmann-neutral", space, sr.initial.random())
    sr.simulate(*job, until=3, frames=4, replicates=replicates, out=tmp_path / "a.nc").close()
    with xr.open_dataset(tmp_path / "a.nc") as stored:
        assert (stored.density.dims, stored.density.dtype) == (dims, np.float64)
        assert stored.time.values.tolist() == [0, 1, 2, 3]
        assert stored.format_version == 1
        assert json.loads(stored.versions)["numpy"] == np.__version__
        xr.testing.assert_equal(sr.simulate(sr.Scenario.load(tmp_path / "a.nc")), stored)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_number_of_frames(tmp_path):
    space, peaks = sr.Landscape.rectangle(10, 100), []
    for frames in (2, 5, 100):
        tracemalloc.start()
        sr.simulate("dieckmann-neutral", space, until=1, frames=frames, out=tmp_path / "a").close()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 3 * 2 * 100 * 100 * 8


def test_an_interrupted_run_keeps_its_frames_and_the_earlier_result(tmp_path):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    path = tmp_path / "result.nc"
    sr.simulate("dieckmann-neutral", until=5, out=path).close()
    earlier = path.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        sr.simulate("dieckmann-neutral", until=10, frames=11, out=path, progress=interrupt)
    assert path.read_bytes() == earlier
    with sr.open_result(tmp_path / "result.partial.nc") as partial:
        assert (partial.complete, partial.time.values.tolist()) == (0, [0, 1, 2, 3, 4, 5])


def test_other_files_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("not netCDF")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    sr.simulate("dieckmann-neutral").assign_attrs(format_version=99).to_netcdf(tmp_path / "new.nc")
    messages = {"text": "Cannot read", "gone": "Cannot read", "other": "not a", "new": "Upgrade"}
    for name, message in messages.items():
        with pytest.raises(sr.InputError, match=message):
            sr.open_result(tmp_path / f"{name}.nc")


def test_a_result_too_large_for_memory_or_disk_is_refused_at_once(tmp_path):
    space = sr.Landscape.line(1, 10**5)
    for out in (None, tmp_path / "a.nc"):
        with pytest.raises(sr.InputError, match=r"about (1\.6|3\.2)e\+04 GB"):
            sr.simulate("dieckmann-neutral", space, frames=10**7, out=out)
