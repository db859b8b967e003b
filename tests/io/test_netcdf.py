"""netCDF files on Windows, on clusters and in threads, with the traits of each imitated."""

import errno
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import spatialri as sr
from spatialri.io import netcdf, storage
from spatialri.io.storage import claimed

LINE = sr.Landscape.line(1, 8)
MAP = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], {"y": [0.5, 1.5], "x": [0.5, 1.5, 2.5]}, name="K")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It imitates a system on Linux.")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(storage, "_PAUSES_SECONDS", ())


def run(until=1, **options):
    return sr.simulate("dieckmann-allee", LINE, until=until, frames=3, **options)


@pytest.fixture
def open_files_stay(monkeypatch):
    """As on Windows, a file that is open or mapped can be neither replaced nor removed."""

    def refuse_if_open(path):
        opened = {os.path.realpath(each) for each in Path("/proc/self/fd").iterdir()}
        if os.path.realpath(path) in opened:
            raise PermissionError(errno.EACCES, "Access is denied")

    replace, unlink = Path.replace, Path.unlink
    monkeypatch.setattr(Path, "replace", lambda old, to: refuse_if_open(to) or replace(old, to))
    monkeypatch.setattr(Path, "unlink", lambda at, **how: refuse_if_open(at) or unlink(at, **how))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_files_need_no_name_or_lock_that_the_library_can_take(monkeypatch, kind):
    class OnlyInMemory:
        def __new__(cls, name, memory=None):
            if memory is None:
                raise OSError(errno.ENOLCK, "No locks available")
            return library(name, memory=memory)

    MAP.to_netcdf("map.nc", format=kind, engine="netcdf4")
    library, expected = netCDF4.Dataset, run().density
    monkeypatch.setattr(netCDF4, "Dataset", OnlyInMemory)
    assert sr.maps.read_raster("map.nc").values.tolist() == MAP.values.tolist()
    assert run(out="Łódź/a.nc").density.equals(expected)


@on_linux
@pytest.mark.parametrize("folder", ["a\\b", os.fsdecode(b"M\xfcller")])
def test_a_name_that_the_library_would_misread(folder):
    run(until=2, out="a/b/result.nc").close()
    assert run(out=Path(folder, "result.nc")).density.equals(run().density)


def test_text_is_written_as_the_netcdf_library_writes_it():
    dataset = MAP.assign_attrs(units="m").to_dataset().assign_attrs(a="", b="x" * 10**5, c="żuk")
    netcdf.write_netcdf(dataset, Path("ours.nc"))
    xr.testing.assert_identical(xr.load_dataset("ours.nc", engine="netcdf4"), dataset)
    with h5py.File("ours.nc") as file:
        assert (file.attrs["b"].dtype.kind, file["K"].attrs["units"].dtype.kind) == ("S", "S")


@on_linux
def test_a_dataset_keeps_its_numbers_when_windows_must_replace_its_file(open_files_stay):
    runs = [run(until, out="a.nc") for until in (1, 2, 3)]
    for until, held in enumerate(runs, 1):
        assert held.density.equals(run(until).density)
    storage.remove(Path("a.nc"))
    assert runs[-1].density.equals(run(3).density)
    assert not list(Path().glob("*.nc"))


@on_linux
def test_a_result_is_kept_when_another_program_holds_its_name(open_files_stay):
    run(out="a.nc").close()
    with Path("a.nc").open("rb"), pytest.raises(PermissionError, match=r"open.*kept as a-2\.nc"):
        run(until=2, out="a.nc")
    assert [float(sr.open_result(name).time[-1]) for name in ("a.nc", "a-2.nc")] == [1, 2]


def test_a_dataset_never_shows_the_numbers_of_a_later_run():
    first = run(out="a.nc")
    packed = pickle.dumps(first)
    first.close()
    run(until=2, out="a.nc").close()
    for stale in (first, pickle.loads(packed)):
        with pytest.raises(sr.InputError, match=r"a\.nc has been written again"):
            stale.density.load()


@pytest.mark.slow
def test_a_dataset_can_be_sent_to_another_process():
    Path("sent").write_bytes(pickle.dumps(run(out="a.nc")))
    code = "import pickle, pathlib; run = pickle.loads(pathlib.Path('sent').read_bytes()); "
    assert float(in_another_process(code + "print(run.total.values[-1, 0])")) == run().total[-1, 0]


def test_a_lock_file_stops_a_writer_only_while_it_is_held():
    Path(".lock").write_text("left by a power cut")
    with claimed("."), pytest.raises(sr.InputError, match=r"holds \.lock"), claimed("."):
        pass
    assert not list(Path().iterdir())


@on_linux
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_folder_without_locks_gets_a_warning_and_its_result(monkeypatch, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", fail)
    with pytest.warns(sr.SpatialriWarning, match="cannot be locked"):
        assert run(out="a.nc").complete
    assert [path.name for path in Path().iterdir()] == ["a.nc"]


def in_another_process(code):
    """So that a crash fails one test."""
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout


@pytest.mark.slow
def test_threads_write_and_read_at_once():
    in_another_process("""
from concurrent.futures import ThreadPoolExecutor
import spatialri as sr

def work(number):
    job = {"model": "dieckmann-allee", "space": sr.Landscape.line(1, 8), "until": 1 + number}
    written, expected = sr.simulate(**job, out=f"{number}.nc"), sr.simulate(**job).density
    for frame in range(20):
        for run in (written, sr.open_result(f"{number}.nc")):
            assert run.density[frame].equals(expected[frame])

with ThreadPoolExecutor(4) as threads:
    list(threads.map(work, range(8)))
""")


@pytest.mark.slow
@on_linux
def test_a_full_disk_is_an_error_and_no_crash():
    said = in_another_process("""
import resource, numpy as np, xarray as xr
from pathlib import Path
from spatialri.io.netcdf import Block, Streamed, write_netcdf

words = xr.Dataset({"a": ("x", np.array(["word"] * 500, object))})
layout = {"b": Streamed({"time": 10**5}, [1000], {})}
for size in (100, 5000, 50000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, -1))
    blocks = [Block("b", (slice(None),), np.ones(10**5))]
    try:
        write_netcdf(words, Path("a.nc"), None, layout, blocks)
    except OSError as error:
        print(error.errno)
""")
    assert said.split() == [str(errno.EFBIG)] * 3


def test_hdf5_reads_back_what_it_wrote_after_a_failure_and_zeros_beyond():
    with netcdf._Sink(Path("a.nc")) as sink:
        sink.write(b"abcd")
        sink.failure = OSError(errno.ENOSPC, "No space left on device")
        sink.seek(3)
        sink.write(b"XYZ")
        sink.seek(1)
        assert sink.readinto(buffer := bytearray(b"???????")) == 7
    assert (buffer, Path("a.nc").read_bytes()) == (b"bcXYZ\0\0", b"abcd")


def test_ctrl_c_ends_the_writing_after_the_block_in_hand():
    def blocks():
        for frame in range(3):
            signal.raise_signal(signal.SIGINT)
            begun.append(frame)
            yield netcdf.Block("b", (slice(frame, frame + 1),), np.ones(1))

    begun, layout = [], {"b": netcdf.Streamed({"time": 3}, [1], {})}
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            netcdf.write_netcdf(xr.Dataset(), Path("a.nc"), None, layout, blocks())
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert begun == [0]
