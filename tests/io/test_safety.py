"""Nothing is destroyed, and nothing broken is published."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from dask.callbacks import Callback
from helpers import image
from numpy.testing import assert_array_equal

import xwave
from xwave.io.formats.zarr import writer as zarr_writer
from xwave.io.location import Location
from xwave.io.writing import locks, raw

pytestmark = pytest.mark.usefixtures("here")
VALUES = np.random.default_rng(0).random((64, 64), "f4") + 1


def interrupt(result, path):
    def stop(*_):
        if len(chunks_in(path)) >= 5:
            raise KeyboardInterrupt

    with (
        pytest.raises(KeyboardInterrupt),
        dask.config.set(scheduler="sync"),
        Callback(posttask=stop),
    ):
        xwave.save(result, path)


def chunks_in(path):
    return sorted(Path(f"{path}.partial").glob("new/*/c/*/*"))


def two_file_series():
    planes = "".join(
        f'<TiffData FirstZ="{i}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{i}.ome.tif">urn:uuid:{i}</UUID></TiffData>'
        for i in (0, 1)
    )
    for i in (0, 1):
        text = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{i}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="float" SizeX="64" SizeY="64" SizeZ="2" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"z{i}.ome.tif", VALUES + i, description=text, metadata=None)


def test_every_file_of_a_series_is_input():
    two_file_series()
    stack = xwave.open_dataarray("z0.ome.tif")
    assert_array_equal(stack, [VALUES, VALUES + 1])
    for result in (stack + 1, stack.compute().wavelet.atrous(1)):
        with pytest.raises(ValueError, match="own input"):
            xwave.save(result, "z1.ome.tif", overwrite=True)
    os.truncate("z1.ome.tif", 9000)
    with pytest.raises(OSError, match="truncated"):
        xwave.open_dataarray("z0.ome.tif")
    os.remove("z1.ome.tif")
    with pytest.raises(OSError, match="1 of its 2 planes are missing"):
        xwave.open_dataarray("z0.ome.tif")


def test_a_catalogue_never_replaces_its_image_or_noise_map():
    xwave.save(xwave.datasets.sky(64).image, "sky.fits")
    xwave.save(image(VALUES), "rms.fits")
    os.link("sky.fits", "same.fits")
    found = (xwave.open_dataarray("sky.fits") - 1).wavelet.detect(
        scales=2, sigma=xwave.open_dataarray("rms.fits")
    )
    joined = pd.concat([found, pd.DataFrame({"x": [1.0]})])
    for name in ("sky.fits", "rms.fits", "same.fits"):
        with pytest.raises(ValueError, match="own input"):
            xwave.save(joined, name, overwrite=True)
    os.remove("rms.fits")
    for _ in range(2):
        xwave.save(joined, "rms.fits", overwrite=True)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: bytes(len(b)), lambda b: bytes(4)]
)
def test_a_resume_redoes_only_torn_chunks(damage):
    interrupt(image(VALUES, 16), "o.zarr")
    torn, sound = chunks_in("o.zarr")[:2]
    torn.write_bytes(damage(torn.read_bytes()))
    inode = sound.stat().st_ino
    xwave.save(image(VALUES, 16), "o.zarr")
    assert_array_equal(xr.open_zarr("o.zarr").image, VALUES)
    assert Path("o.zarr", *sound.parts[2:]).stat().st_ino == inode


def zipped(values):
    zarr.create_array("plain.zarr", data=values, chunks=(16, 16), overwrite=True, compressors=None)
    shutil.make_archive("in", "zip", "plain.zarr")
    return da.from_zarr(zarr.open(zarr.storage.ZipStore("in.zip"), mode="r"), name="same")


def same_time(values):
    np.save("in.npy", values)
    os.utime("in.npy", (0, 0))
    return xwave.open_dataarray("in.npy", chunks=16).data


def by_path(values):
    np.save("in.npy", values)
    loaded = dask.delayed(np.load, pure=True)("in.npy")
    return da.from_delayed(loaded, (64, 64), "f4").rechunk(16)


@pytest.mark.parametrize(
    "source", [zipped, same_time, by_path, lambda values: da.from_array(values, 16, name="same")]
)
def test_a_changed_input_is_not_resumed(source):
    interrupt(image(source(VALUES)).rename("a"), "o.zarr")
    time.sleep(0.02)
    with pytest.raises(ValueError, match="input has changed"):
        xwave.save(image(source(VALUES + 1)).rename("a"), "o.zarr")


def test_an_input_that_cannot_be_seen_into_starts_again():
    def mine():
        return np.loadtxt("hidden.txt", "f4")[:16, :16]

    def result(value):
        np.savetxt("hidden.txt", np.full((16, 16), value))
        return image(da.map_blocks(mine, chunks=((16,) * 4,) * 2, meta=VALUES[:0, :0]))

    interrupt(result(1), "o.zarr")
    with pytest.warns(UserWarning, match="cannot be shown to be unchanged"):
        xwave.save(result(2), "o.zarr")
    assert (xwave.open_dataarray("o.zarr") == 2).all()


@pytest.mark.parametrize(
    "name", ["o.zarr", "o.fits", "o.tif", "memory://busy.zarr", "s3://bucket/o.zarr"]
)
def test_a_second_save_is_refused_while_the_first_lives(request, name):
    options = request.getfixturevalue("s3") if name.startswith("s3") else {}
    started, go = threading.Event(), threading.Event()

    def slow(block):
        started.set()
        go.wait(30)
        return block

    first = image(da.from_array(VALUES).map_blocks(slow, meta=VALUES[:0, :0], name="slow"))
    job = threading.Thread(target=xwave.save, args=(first, name), kwargs=options)
    job.start()
    started.wait(30)
    try:
        with pytest.raises(FileExistsError, match="another save"):
            xwave.save(image(0 * VALUES), name, overwrite=True, **options)
    finally:
        go.set()
        job.join()
    assert_array_equal(xwave.open_dataarray(name, **options).squeeze(), VALUES)


def test_a_lease_ends_with_its_holder(here):
    script = (
        "import os, sys; from xwave.io import location; from xwave.io.writing import locks; "
        "locks.Lease(location.Location(sys.argv[1])); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, here / "leases"], check=True)
    locks.Lease(Location.of("leases")).release()
    assert not Location.of("leases").files()


def test_a_lease_from_another_machine_expires():
    def claim(age):
        text = json.dumps({"token": "0" * 32, "time": time.time() - age})
        (Location.of("leases") / str(len(Location.of("leases").files()) + 1)).write(text.encode())

    claim(5)
    with pytest.raises(locks.Busy, match="60 seconds"):
        locks.Lease(Location.of("leases"))
    claim(61)
    lease = locks.Lease(Location.of("leases"))
    claim(0)  # it has been taken for dead in its turn
    with pytest.raises(locks.Busy):
        lease.confirm()
    lease.release()
    assert len(Location.of("leases").files()) == 4


@pytest.mark.parametrize("name", ["o.tif", "o.fits", "o.zarr", "o.csv"])
@pytest.mark.parametrize("room", [100, 1_020_000])
def test_a_full_disk_leaves_the_old_file(name, room):
    big = np.random.default_rng(0).random((600, 600), "f4")
    kind = pd.DataFrame if name == "o.csv" else image
    xwave.save(kind(VALUES), name)
    before = {key: (Location.of(name) / key).read() for key in Location.of(name).files()}
    handler, limits = (
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="too large|disk full"):
            xwave.save(kind(big), name, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert before == {key: (Location.of(name) / key).read() for key in Location.of(name).files()}
    xwave.save(kind(big), name, overwrite=True)


@pytest.mark.parametrize("name", ["o.tif", "o.fits", "o.zarr"])
def test_a_write_that_is_lost_is_noticed(monkeypatch, name):
    monkeypatch.setattr(raw.RawFile, "write", lambda *_: 1)
    monkeypatch.setattr(zarr_writer, "_write_block", lambda *_: None)
    with pytest.raises(OSError, match="not hold what was written"):
        xwave.save(image(VALUES), name)
    assert not os.path.exists(name)


@pytest.mark.parametrize("name", ["o.tif", "o.fits", "o.zarr", "o.csv"])
def test_every_file_is_synced_before_it_is_published(monkeypatch, name):
    synced = set()
    monkeypatch.setattr(
        os, "fsync", lambda fd: os.path.exists(name) or synced.add(os.fstat(fd).st_ino)
    )
    xwave.save(pd.DataFrame(VALUES) if name == "o.csv" else image(VALUES, 32), name)
    assert {path.stat().st_ino for path in (Path(name), *Path(name).rglob("*"))} <= synced


def test_processes_share_the_tiles_of_a_tiff(rng):
    values = rng.random((2, 300, 530), "f4")
    with dask.config.set(scheduler="processes", num_workers=2):
        xwave.save(image(values, (1, 70, 300)), "o.tif")
    assert_array_equal(tifffile.imread("o.tif"), values)


def test_sidecars_belong_to_their_file():
    place = {"y": 5 - np.arange(64) / 10, "x": np.arange(64) / 10}
    __import__("rioxarray")
    odd = image(VALUES).assign_coords(place).rio.write_crs("+proj=eqearth +datum=WGS84")
    xwave.save(odd, "o.tif")
    assert xwave.open_dataarray("o.tif").rio.crs == odd.rio.crs
    for name in ("o.tif.ovr", "o.tfw", "o.wld", "o.png"):
        Path(name).write_text("old")
    xwave.save(odd.rio.write_crs(4326), "o.tif", overwrite=True)
    assert sorted(os.listdir()) == ["o.png", "o.tif", "o.wld"]
    with rasterio.open("o.tif") as file:
        assert file.crs == "EPSG:4326"


def test_an_unknown_suffix_warns():
    with pytest.warns(UserWarning, match="zarr folder, since .tff"):
        xwave.save(image(VALUES), "o.tff")
    assert_array_equal(xwave.open_dataarray("o.tff"), VALUES)
