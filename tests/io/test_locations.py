"""Every format from every kind of place, and what opening it costs."""

import bz2
import gzip
import lzma
import pickle
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from helpers import image, sky_header
from numpy.testing import assert_array_equal

import xwave
from xwave.io.location import Location

VALUES = np.random.default_rng(0).integers(1, 30000, (2, 700, 900)).astype("i2")
FILES = [
    "plain.fits", "tiled.fits", "a.fits.gz", "a.fits.bz2", "a.fits.xz", "a.npy", "a.npy.gz",
    "plain.tif", "packed.tif", "geo.tif", "classic.nc", "hdf.nc", "a.zarr",
]  # fmt: skip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    at = tmp_path_factory.mktemp("served")
    fits.writeto(at / "plain.fits", VALUES, sky_header())
    fits.CompImageHDU(VALUES, tile_shape=(1, 20, 900)).writeto(at / "tiled.fits")
    np.save(at / "a.npy", VALUES)
    plain = (at / "plain.fits").read_bytes()
    (at / "a.fits.gz").write_bytes(gzip.compress(plain, 1))
    (at / "a.fits.bz2").write_bytes(bz2.compress(plain, 1))
    (at / "a.fits.xz").write_bytes(lzma.compress(plain, preset=0))
    (at / "a.npy.gz").write_bytes(gzip.compress((at / "a.npy").read_bytes(), 1))
    tifffile.imwrite(at / "plain.tif", VALUES)
    tifffile.imwrite(at / "packed.tif", VALUES, compression="zlib", tile=(256, 256))
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(9, 0, 0, 0, -9, 0), "tiled": True}
    with rasterio.open(at / "geo.tif", "w", "GTiff", 900, 700, 2, dtype="int16", **place) as file:
        file.write(VALUES)
    image(VALUES).to_netcdf(at / "classic.nc", format="NETCDF3_64BIT", unlimited_dims=["z"])
    image(VALUES).to_netcdf(at / "hdf.nc")
    xwave.save(image(VALUES, 400), at / "a.zarr")
    return at


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class Ranges(Quiet):
    def do_GET(self):
        wanted, path = self.headers.get("Range"), Path(self.translate_path(self.path))
        if not wanted or not path.is_file():
            return super().do_GET()
        start, last = map(int, re.findall(r"\d+", wanted))
        data = path.read_bytes()[start : last + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


@pytest.fixture
def serve(folder):
    servers = []

    def start(handler):
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder))
        server.handle_error = lambda *_: None  # a client may hang up once it has the headers
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def bytes_read(monkeypatch):
    sizes, read = [], Location.read

    def counted(*arguments):
        sizes.append(len(data := read(*arguments)))
        return data

    monkeypatch.setattr(Location, "read", counted)
    return sizes


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("kind", ["path", "memory", "s3", "http"])
def test_every_format_everywhere(request, folder, serve, bytes_read, kind, name):
    options = request.getfixturevalue("s3") if kind == "s3" else {}
    root = {"path": folder, "memory": "memory://all", "s3": "s3://bucket"}.get(kind)
    url = f"{root or serve(Ranges)}/{name}"
    if kind in ("memory", "s3"):
        fs, path = fsspec.url_to_fs(url, **options.get("storage_options", {}))
        fs.put(str(folder / name), path, recursive=True)
    array = xwave.open_dataarray(url, chunks=400, **options)
    if kind != "path":
        assert sum(bytes_read) < VALUES.nbytes / 8
        assert bytes_read or name == "a.zarr"
    assert_array_equal(pickle.loads(pickle.dumps(array))[:, 300:, 350:], VALUES[:, 300:, 350:])


def test_a_window_costs_only_its_rows(folder, serve, bytes_read):
    array = xwave.open_dataarray(f"{serve(Ranges)}/plain.fits?signature=abc", chunks=None)
    bytes_read.clear()
    assert_array_equal(array[1, 10:20, 5:9], VALUES[1, 10:20, 5:9])
    assert 0 < sum(bytes_read) <= 10 * 900 * 2


@pytest.mark.parametrize("name", ["plain.fits", "a.fits.gz", "packed.tif", "geo.tif", "hdf.nc"])
def test_a_server_that_ignores_ranges(serve, name):
    assert_array_equal(xwave.open_dataarray(f"{serve(Quiet)}/{name}", chunks=400), VALUES)


def test_members_of_a_zip_archive(folder, tmp_path):
    for name in ("plain.fits", "a.zarr"):
        archive = shutil.make_archive(tmp_path / "all", "zip", folder, name)
        assert_array_equal(xwave.open_dataarray(f"zip://{name}::{archive}"), VALUES)


@pytest.mark.parametrize("name", ["a[1].tif", "a?.tif", "a*.tif"])
def test_a_name_is_no_pattern_when_read(folder, here, name):
    tifffile.imwrite("a1.tif", 0 * VALUES, compression="zlib")
    shutil.copy(folder / "packed.tif", name)
    assert_array_equal(xwave.open_dataarray(name), VALUES)


@pytest.mark.parametrize("kind", ["path", "memory", "s3"])
@pytest.mark.parametrize("name", ["m[1].zarr", "m?.zarr", "*.zarr"])
def test_a_name_is_no_pattern_when_written(request, tmp_path, kind, name):
    options = request.getfixturevalue("s3") if kind == "s3" else {}
    root = {"path": tmp_path, "memory": f"memory://{tmp_path.name}", "s3": "s3://bucket"}[kind]
    small = image(VALUES[0, :8, :8]).to_dataset(name="a1").assign({"a[1]": lambda d: d.a1 + 1})
    xwave.save(small, f"{root}/m1.zarr", **options)
    for step in (1, 2):
        xwave.save(small + step, f"{root}/{name}", overwrite=step == 2, **options)
    assert_array_equal(xwave.open_dataarray(f"{root}/m1.zarr", "a1", **options), small.a1)
    assert_array_equal(xwave.open_dataarray(f"{root}/{name}", "a[1]", **options), small.a1 + 3)
    left = Location.of(str(root), options.get("storage_options")).files()
    assert {file.partition("/")[0] for file in left} == {"m1.zarr", name}


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("s3://bucket/a.zarr", "s3a://bucket/a.zarr"),
        ("s3://bucket/a.zarr", "s3://bucket/b/../a.zarr/"),
        ("simplecache::s3://bucket/a.zarr", "s3://bucket/a.zarr/image"),
        ("http://127.0.0.1:1/bucket/a.zarr", "s3://bucket/a.zarr"),
        ("memory://a.zarr", "memory:///a.zarr"),
        ("local://{}/a.fits", "file://{}/a.fits"),
        ("zip://a.fits::{}/all.zip", "{}/all.zip"),
    ],
)
def test_other_spellings_of_one_place(tmp_path, s3, source, target):
    shutil.make_archive(tmp_path / "all", "zip", Path(__file__).parent, "format1")

    def place(url):
        options = s3["storage_options"] if "s3" in url.partition("://")[0] else {}
        return Location.of(url.format(tmp_path), {"s3": options} if "::s3" in url else options)

    assert place(source).overlaps(place(target))
    assert not place(source).overlaps(place(re.sub(r"(a|all)\.", r"\g<1>2.", target)))
