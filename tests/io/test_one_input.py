"""A result is of one input, one program and one writer."""

import contextlib
import errno
import fcntl
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from fsspec.implementations.memory import MemoryFileSystem
from helpers import image
from numpy.testing import assert_array_equal
from PIL import Image

import xwave
from xwave.io.location import Location, rename
from xwave.io.writing.provenance import Inputs

pytestmark = pytest.mark.usefixtures("here")
VALUES = np.random.default_rng(0).random((64, 64)).astype("f4")

STEPS = """
import functools, numba, other
GAIN = {value}
def helper(block): return block * {helper}
def body(block): return block * {body}
def by_global(block): return block * GAIN
def by_helper(block): return helper(block)
def by_module(block): return block * other.GAIN
def by_default(block, gain={default}): return block * gain
@numba.njit
def compiled(block): return block * {compiled}
class Scale:
    def __init__(self): self.gain = {attribute}
    def __call__(self, block): return self.apply(block) * self.gain
    @staticmethod
    def apply(block): return block * {method}
instance = Scale()
"""
EDITS = {
    "value": "by_global", "helper": "by_helper", "body": "body", "default": "by_default",
    "module": "by_module", "compiled": "compiled", "attribute": "instance", "method": "instance",
}  # fmt: skip


def program_of(result):
    inputs = Inputs.of([result], hashing=True)
    assert inputs.stamp() is not None
    return inputs.program()


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_of_the_user_s_code_is_another_program(here, monkeypatch, edit):
    monkeypatch.syspath_prepend(here)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    np.save("in.npy", VALUES)

    def program(gain, comment=""):
        gains = dict.fromkeys(EDITS, 2) | {edit: gain}
        Path("steps.py").write_text(comment + STEPS.format(**gains))
        Path("other.py").write_text(f"GAIN = {gains['module']}")
        for name in ("steps", "other"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        data = xwave.open_dataarray("in.npy", chunks=16).data
        function = getattr(__import__("steps"), EDITS[edit])
        return program_of(image(data.map_blocks(function, meta=VALUES[:0, :0])).wavelet.atrous(1))

    assert program(2) == program(2, "# a comment\n") != program(3)


SAME_JOB = """
import dask.array as da, rioxarray, xarray as xr, xwave
from xwave.io.writing.provenance import Inputs
class Scale:
    def __call__(self, block): return block * 2
for source in (
    xwave.open_dataarray("in.zarr", chunks=16), xwave.open_dataarray("in.fits", chunks=16),
    xwave.open_dataarray("in.nc", chunks=16), xr.open_zarr("in.zarr").a,
    xr.open_dataset("in.nc", chunks=16).a, rioxarray.open_rasterio("in.tif", chunks=16)[0],
    xr.DataArray(da.random.default_rng(0).random((64, 64), chunks=16), dims=["y", "x"]),
):
    data = source[3:].data.map_blocks(Scale(), meta=source.data._meta).rechunk(20)
    scaled = xr.concat([xr.DataArray(data, dims=["y", "x"])] * 2, "t")
    inputs = Inputs.of([scaled.wavelet.denoise("wiener").wavelet.dwt(1)], hashing=True)
    assert inputs.stamp()
    print(inputs.stamp(), inputs.program())
"""


def test_the_same_job_is_the_same_in_another_process():
    for name in ("in.zarr", "in.fits", "in.nc", "in.tif"):
        xwave.save(image(VALUES).rename("a"), name)
    runs = [subprocess.run([sys.executable, "-c", SAME_JOB], capture_output=True) for _ in "12"]
    assert runs[0].returncode == 0, runs[0].stderr.decode()
    assert runs[0].stdout.splitlines() == runs[1].stdout.splitlines()
    assert len(set(runs[0].stdout.splitlines())) == 7


def test_any_change_of_the_work_is_another_program(monkeypatch):
    np.save("a.npy", VALUES)
    np.save("b.npy", VALUES)
    a, b = (xwave.open_dataarray(name, chunks=16) for name in ("a.npy", "b.npy"))
    results = [a, b, a - b, b - a, a * 2, a * 3, a[1:33], a[2:34], a[::-1], a.T, a.astype("f8")]
    results += [xr.concat(pair, "y") for pair in ([a, b], [b, a])]
    results += [a.wavelet.denoise("hard", k=k) for k in (3, 4)]
    results += [
        a.wavelet.denoise(sigma=(p - q).wavelet.estimate_noise()) for p, q in ((a, b), (b, a))
    ]
    results += [a.wavelet.deconvolve(width) for width in (2, 3)]
    results += [image(VALUES), image(VALUES + 1)]
    programs = [program_of(each) for each in results]
    assert len(set(programs)) == len(results)
    monkeypatch.setattr("xwave.io.writing.provenance._own_code", lambda: "another version")
    assert program_of(a) != programs[0]


WRITERS = {
    "a.npy": np.save,
    "a.fits": lambda name, values: fits.writeto(name, values, overwrite=True),
    "a.tif": lambda name, values: tifffile.imwrite(name, values, compression="zlib"),
    "a.png": lambda name, values: Image.fromarray(values.astype("u1")).save(name),
    "a.nc": lambda name, values: xwave.save(image(values), name, overwrite=True),
    "geo.tif": lambda name, values: xwave.save(image(values), name, overwrite=True),
    "a.zarr": lambda name, values: xwave.save(image(values), name, overwrite=True),
    "memory://replaced.zarr": lambda name, values: xwave.save(image(values), name, overwrite=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_replaced_after_opening(name):
    WRITERS[name](name, VALUES)
    old = xwave.open_dataarray(name)
    WRITERS[name](name, (100 * VALUES).astype("i4"))
    with pytest.raises(OSError, match="changed since it was opened"):
        old.compute()
    assert xwave.open_dataarray(name).data.name != old.data.name


@pytest.mark.parametrize("name", ["planes.zarr", "planes.nc"])
def test_a_transform_that_is_saved_again(name):
    xwave.save(image(VALUES).wavelet.atrous(1), name)
    old = xwave.open_transform(name)
    assert xwave.open_transform(name).smooth.data.name == old.smooth.data.name
    held = old.smooth.persist()
    xwave.save(image(VALUES + 4).wavelet.atrous(1), name, overwrite=True)
    assert (xwave.open_transform(name).smooth - held).mean() == pytest.approx(4)
    with pytest.raises(OSError, match="changed since"):
        old.compute()


@pytest.mark.parametrize("listed", [10_000, 1])
def test_a_store_that_is_written_in_place(monkeypatch, listed):
    monkeypatch.setattr("xwave.io.opening._MOST_LISTED", listed)
    xwave.save(image(VALUES, 32), "a.zarr")
    old = xwave.open_dataarray("a.zarr").persist()
    zarr.open_array("a.zarr/image", mode="r+")[:] = VALUES + 4
    assert (xwave.open_dataarray("a.zarr") - old).mean() == pytest.approx(4)


def test_a_variable_can_be_added_to_the_store_that_is_read():
    xwave.save(image(VALUES, 32), "a.zarr")
    (2 * xwave.open_dataarray("a.zarr")).to_dataset(name="twice").to_zarr("a.zarr", mode="a")
    assert_array_equal(xr.open_zarr("a.zarr").twice, 2 * VALUES)


@pytest.mark.parametrize("target", ["o.zarr", "o.fits"])
def test_an_input_that_changes_during_the_save(target):
    np.save("in.npy", VALUES)
    data = da.from_delayed(dask.delayed(np.load)("in.npy"), VALUES.shape, "f4")
    changing = dask.callbacks.Callback(posttask=lambda *_: os.utime("in.npy", (1, 1)))
    with changing, pytest.raises(OSError, match="input changed"):
        xwave.save(image(data), target)
    assert not os.path.exists(target)


@pytest.mark.parametrize(
    ("name", "lost"),
    [("a.zarr", "image"), ("a.ome.zarr", "image"), ("a.ome.zarr", "xwave_levels/1")],
)
def test_a_lost_chunk(name, lost):
    xwave.save(image(np.ones((300, 300), "u2"), 150), name)
    os.remove(f"{name}/{lost}/c/0/0")
    with pytest.raises(OSError, match="c/0/0 is missing"):
        xwave.open_dataarray(name, lost).compute()
    os.remove(f"{name}/{lost}/xwave_whole")  # as in the stores of earlier releases
    with pytest.warns(UserWarning, match="c/0/0 is missing"):
        xwave.open_dataarray(name, lost).compute(scheduler="sync")


@pytest.mark.filterwarnings("error::UserWarning:xwave")
def test_other_writers_may_leave_chunks_out():
    image(np.full((8, 8), np.nan)).wavelet.atrous(1).to_zarr("planes.zarr", consolidated=False)
    assert xwave.open_transform("planes.zarr").smooth.isnull().all()


@pytest.mark.parametrize("load", [False, True])
def test_the_tiles_of_a_nested_vrt_are_input(load):
    import rioxarray

    tifffile.imwrite("tile.tif", VALUES)
    for name, source in (("inner.vrt", "tile.tif"), ("outer.vrt", "inner.vrt")):
        Path(name).write_text(
            '<VRTDataset rasterXSize="64" rasterYSize="64">'
            "<GeoTransform>0,1,0,0,0,-1</GeoTransform>"
            '<VRTRasterBand dataType="Float32" band="1"><SimpleSource><SourceFilename '
            f'relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
            "</VRTRasterBand></VRTDataset>"
        )
    mosaic = rioxarray.open_rasterio("outer.vrt", chunks=32)
    with pytest.raises(ValueError, match="own input"):
        xwave.save(mosaic.load() if load else 2 * mosaic, "tile.tif", overwrite=True)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, None])
def test_locks_that_are_refused_or_hold_on_one_machine_only(monkeypatch, code):
    def flock(*_):
        if code:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    Location.of("o.zarr.partial/locks/1").write(
        b'{"token": "%s", "time": %f}' % (b"0" * 32, time.time())
    )
    with pytest.raises(FileExistsError, match="another save"):
        xwave.save(image(VALUES), "o.zarr")
    shutil.rmtree("o.zarr.partial")
    xwave.save(image(VALUES), "o.zarr")
    assert os.listdir() == ["o.zarr"]


def test_requests_that_are_sent_twice(monkeypatch):
    def twice(request):
        def sent_again(*arguments, **options):
            request(*arguments, **options)
            request(*arguments, **options)

        return sent_again

    monkeypatch.setattr(os, "replace", twice(os.replace))
    monkeypatch.setattr(Location, "write", twice(Location.write))
    monkeypatch.setattr(MemoryFileSystem, "rm_file", twice(MemoryFileSystem.rm_file))
    for name in ("o.zarr", "o.fits", "memory://twice/o.zarr"):
        for gain in (1, 2):
            xwave.save(image(gain * VALUES), name, overwrite=True)
        assert_array_equal(xwave.open_dataarray(name), 2 * VALUES)
    with pytest.raises(FileNotFoundError):
        rename("missing", "o.fits")


def test_a_save_that_was_taken_for_dead_spoils_nothing(monkeypatch):
    """It has been paused after one chunk, and goes on just before its successor ends."""
    from xwave.io.formats.zarr import writer

    url, calls, write = "memory://zombie/o.zarr", [], writer._write_block

    def paused(*arguments):
        calls.append(arguments)
        raise KeyboardInterrupt

    def woken(*arguments):
        write(*arguments)
        write(*calls[0][:-2], arguments[-2], np.zeros((32, 32), "f4"))

    for gain, behaviour in ((0, paused), (2, woken)):
        monkeypatch.setattr(writer, "_write_block", behaviour)
        with dask.config.set(scheduler="sync"), contextlib.suppress(KeyboardInterrupt):
            xwave.save(image(gain * VALUES, 32), url, overwrite=True)
    assert_array_equal(xwave.open_dataarray(url), 2 * VALUES)
    assert not Location.of(f"{url}.partial").files()


def test_a_whole_result_at_a_url_is_kept_although_clearing_up_failed(monkeypatch):
    url = "memory://uncleared/o.zarr"
    with monkeypatch.context() as patch:
        patch.setattr("xwave.io.writing.staging.Staging._discard", lambda _: None)
        xwave.save(image(VALUES), url)
    with pytest.raises(FileExistsError, match="overwrite"):
        xwave.save(image(2 * VALUES), url)
