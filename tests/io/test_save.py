import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits
from helpers import image, sky_header
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.io.formats.zarr import writer as zarr_writer

JOB = """
import os, sys, time, dask, xwave

def logged(block, block_id=None):
    with open(os.environ["LOG"], "a") as log:
        print(block_id, file=log)
    while os.environ["STALL"] and len(open(os.environ["LOG"]).readlines()) > 40:
        open(os.environ["STALL"], "w").close()
        time.sleep(0.05)
    return block

image = xwave.open_dataarray(sys.argv[1], chunks=32)
image = image.copy(data=image.data.map_blocks(logged, meta=image.data._meta))
with dask.config.set(scheduler="sync"):
    xwave.save(image.wavelet.atrous(2), sys.argv[2])
"""


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "in.zarr"
    xwave.save(xwave.datasets.sky((640, 96), chunks=32).image, path)
    return path


@pytest.fixture
def full_disk(monkeypatch):
    """The disk fills up after five chunks, once."""
    write, left = zarr_writer._write_block, iter(range(5, -(10**6), -1))

    def limited(*args):
        if next(left) == 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args)

    return lambda: monkeypatch.setattr(zarr_writer, "_write_block", limited)


def assert_nothing_opens(target):
    partial = Path(f"{target}.partial")
    for path in (target, partial, partial / "new", partial / "new" / "smooth"):
        for open_it in (xr.open_zarr, xwave.open_dataarray, lambda p: zarr.open(p, mode="r")):
            with pytest.raises((OSError, ValueError)):
                open_it(path)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_save_resumes(tmp_path, source, how):
    target, stalled, log = tmp_path / "out.zarr", tmp_path / "stalled", tmp_path / "log"
    command = [sys.executable, "-c", JOB, source, target]
    with subprocess.Popen(
        command, env=os.environ | {"LOG": str(log), "STALL": str(stalled)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:  # fmt: skip
        while not stalled.exists():
            assert job.poll() is None
            time.sleep(0.05)
        job.send_signal(how)
    assert_nothing_opens(target)
    with pytest.raises(FileNotFoundError, match="unfinished"):
        xwave.open_transform(target)
    log.unlink()
    subprocess.run(command, env=os.environ | {"LOG": str(log), "STALL": ""}, check=True)
    assert len(log.read_text().splitlines()) < 45  # of 60 blocks
    xr.testing.assert_identical(
        xwave.open_transform(target), xwave.open_dataarray(source).wavelet.atrous(2)
    )
    assert not Path(f"{target}.partial").exists()


@pytest.mark.parametrize(
    "opener", [lambda p: xwave.open_dataarray(p, chunks=32), lambda p: xr.open_zarr(p).image]
)
def test_a_full_disk_then_changed_arguments_or_input(tmp_path, source, full_disk, opener):
    target = tmp_path / "out.zarr"
    full_disk()
    with pytest.raises(OSError, match="No space"):
        xwave.save(opener(source).wavelet.denoise("hard"), target)
    assert_nothing_opens(target)
    with pytest.raises(ValueError, match="arguments have changed"):
        xwave.save(opener(source).wavelet.denoise("hard", k=4), target)
    zarr.open(source)["image"][:32, :32] = 0
    with pytest.raises(ValueError, match="its input has changed"):
        xwave.save(opener(source).wavelet.denoise("hard"), target)
    xwave.save(opener(source).wavelet.denoise("hard"), target, overwrite=True)
    assert_array_equal(xwave.open_dataarray(target), opener(source).wavelet.denoise("hard"))


def test_the_old_result_survives_until_the_new_is_whole(tmp_path, source, full_disk):
    old, target = xwave.open_dataarray(source, chunks=32), tmp_path / "out.zarr"
    xwave.save(old, target)
    with pytest.raises(FileExistsError, match="overwrite"):
        xwave.save(old + 1, target)
    full_disk()
    with pytest.raises(OSError, match="No space"):
        xwave.save(old + 1, target, overwrite=True)
    assert_array_equal(xr.open_zarr(target).image, old)
    xwave.save(old + 1, target, overwrite=True)
    assert_array_equal(xr.open_zarr(target).image, old + 1)
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize("name", ["out.fits", "out.tif"])
def test_a_failed_file_leaves_the_old_one(tmp_path, source, name):
    old = xwave.open_dataarray(source, chunks=32)
    xwave.save(old, tmp_path / name)
    broken = old.copy(data=old.data.map_blocks(lambda block: 1 / 0, meta=old.data._meta))
    with pytest.raises(ZeroDivisionError):
        xwave.save(broken, tmp_path / name, overwrite=True)
    assert_array_equal(xwave.open_dataarray(tmp_path / name).squeeze(), old)
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", name]


def test_it_never_writes_over_its_input(tmp_path, source):
    import dask.array as da

    (tmp_path / "link.zarr").symlink_to(source)
    xwave.save(xwave.open_dataarray(source), tmp_path / "in.fits")
    xr.open_zarr(source).drop_encoding().to_netcdf(tmp_path / "netcdf")
    attempts = [
        (xwave.open_dataarray(source), tmp_path / "link.zarr"),
        (xwave.open_dataarray(source).load(), source),
        (xr.open_zarr(source).image + 1, source),
        (xr.open_zarr(source).image + 1, source / "image"),
        (image(da.from_zarr(source / "image")), source),
        (xwave.open_dataarray(tmp_path / "in.fits") + 1, tmp_path / "in.fits"),
        (
            xr.open_dataarray(tmp_path / "netcdf", chunks=64, engine="netcdf4") + 1,
            tmp_path / "netcdf",
        ),
    ]
    for array, target in attempts:
        with pytest.raises(ValueError, match="own input"):
            xwave.save(array.wavelet.denoise("hard"), target, overwrite=True)


@pytest.mark.parametrize("folder", ["out.zarr", "out.zarr.partial", "out.fits"])
def test_a_folder_that_is_no_store_is_never_deleted(tmp_path, folder):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / "thesis.tex").write_text("years of work")
    with pytest.raises(FileExistsError):
        xwave.save(
            image(np.ones((4, 4))), tmp_path / folder.removesuffix(".partial"), overwrite=True
        )
    assert (tmp_path / folder / "thesis.tex").exists()


def test_checksums_catch_damage(source):
    chunk = source / "image" / "c" / "0" / "0"
    chunk.write_bytes(chunk.read_bytes()[:100] + b"rot" + chunk.read_bytes()[103:])
    with pytest.raises(ValueError, match="checksum"):
        xwave.open_dataarray(source).compute()


@pytest.mark.parametrize("chunks", [None, ((1, 1), (7, 20, 3), (30, 10))])
def test_labels_and_odd_chunks_survive(tmp_path, rng, chunks):
    cube = image(rng.normal(size=(2, 30, 40)), chunks).assign_attrs(units="µm", gain=np.float32(2))
    cube = cube.assign_coords(
        z=["α", "b"], x=xr.date_range("2020", periods=40), area=(("y", "x"), np.ones((30, 40)))
    )
    planes = cube.wavelet.atrous(2, dims=["y", "x"])
    xwave.save(planes, tmp_path / "deep" / "er" / "planes.zarr")
    xr.testing.assert_identical(
        xwave.open_transform(tmp_path / "deep" / "er" / "planes.zarr"), planes
    )
    xwave.save(planes.wavelet.support(k=1), tmp_path / "support.zarr")
    xr.testing.assert_identical(
        xr.open_zarr(tmp_path / "support.zarr").support, planes.wavelet.support(k=1)
    )


def test_planes_to_fits(tmp_path, rng):
    values = rng.normal(size=(1, 50, 60)).astype("f4")
    fits.writeto(tmp_path / "a.fits", values, sky_header("cd"), checksum=True)
    cube = xwave.open_dataarray(tmp_path / "a.fits", chunks=32).assign_attrs(units="µJy\nEND")
    xwave.save(cube.wavelet.atrous(3), tmp_path / "planes.fits")
    with fits.open(tmp_path / "planes.fits", checksum=True) as hdus:
        hdus.verify("exception")
        assert hdus[0].shape == (4, 1, 50, 60)
        assert_allclose(hdus[0].data.sum(0), values, atol=1e-6)
        assert (hdus[0].header["CRPIX1"], hdus[0].header["BUNIT"]) == (40.5, r"\xb5Jy\nEND")


@pytest.mark.parametrize(
    ("name", "message"), [("a.h5", "formats are"), ("memory://a.fits", "local path")]
)
def test_unwritable_targets(name, message):
    with pytest.raises(ValueError, match=message):
        xwave.save(image(np.ones((4, 4))), name)


@pytest.mark.parametrize("progress", [None, True])
def test_the_bar_shows_only_when_wanted(tmp_path, capsys, progress):
    xwave.save(image(np.ones((9, 9)), 3), tmp_path / "a.zarr", progress=progress)
    assert ("100%" in capsys.readouterr().err) == bool(progress)


@pytest.mark.filterwarnings("ignore:TIFF does not keep")
def test_a_cluster_outlives_a_killed_worker(tmp_path, own_cluster, capsys):
    fits.writeto(tmp_path / "in.fits", xwave.datasets.sky(384).image.values, sky_header())
    clean, killed = (
        xwave.open_dataarray(tmp_path / "in.fits", chunks=128).wavelet.denoise(),
        tmp_path / "killed",
    )

    def fatal(block, block_id=None):
        if block_id == (1, 1) and not killed.exists():
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    xwave.save(
        clean.copy(data=clean.data.map_blocks(fatal, meta=clean.data._meta)),
        tmp_path / "out.zarr",
        progress=True,
    )
    assert killed.exists()
    assert "9/9" in capsys.readouterr().err
    local = clean.compute(scheduler="sync")
    xr.testing.assert_identical(xwave.open_dataarray(tmp_path / "out.zarr"), local.rename("image"))
    for name in ("out.fits", "out.tif"):
        xwave.save(clean, tmp_path / name)
        assert_array_equal(xwave.open_dataarray(tmp_path / name).squeeze(), local)


def test_object_storage(s3, full_disk):
    sky = xwave.datasets.sky(96, chunks=48).image
    xwave.save(sky, "s3://bucket/in.zarr", **s3)
    xwave.save(sky, "s3://bucket/out.zarr", **s3)
    planes = xwave.open_dataarray("s3://bucket/in.zarr", chunks=48, **s3).wavelet.atrous(2)
    with pytest.raises(ValueError, match="own input"):
        xwave.save(planes, "s3://bucket/in.zarr", overwrite=True, **s3)
    with pytest.raises(FileExistsError):
        xwave.save(planes, "s3://bucket/out.zarr", **s3)
    full_disk()
    with pytest.raises(OSError, match="No space"):
        xwave.save(planes, "s3://bucket/out.zarr", overwrite=True, **s3)
    assert_array_equal(xr.open_zarr("s3://bucket/out.zarr", **s3).image, sky)
    xwave.save(planes, "s3://bucket/out.zarr", overwrite=True, **s3)
    xr.testing.assert_identical(
        xwave.open_transform("s3://bucket/out.zarr", **s3), sky.wavelet.atrous(2)
    )
