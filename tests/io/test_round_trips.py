"""What goes in comes out, by each format's own reader."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from helpers import image
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import xwave

pytestmark = pytest.mark.usefixtures("here")
STACK = np.random.default_rng(0).poisson(50, (3, 4, 2, 40, 50)).astype("u2")


@pytest.mark.parametrize("suffix", ["tif", "ome.tif"])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_keeps_its_axes_and_sizes(kind, suffix, cluster):
    notes = {"axes": "TZCYX", "spacing": 0.3, "unit": "um", "finterval": 2.5}
    if kind == "ome":
        notes = {"axes": "TZCYX", "TimeIncrement": 2.5, "Channel": {"Name": ["a<b", "µ&"]}}
        notes |= {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", (0.1, 0.2, 0.3))}
    tifffile.imwrite("a.tif", STACK, resolution=(10, 5), metadata=notes, **{kind: True})
    source = xwave.open_dataarray("a.tif", chunks=(1, 2, 1, 25, 30))[..., ::2].astype("f4")
    xwave.save(source, f"b.{suffix}")
    with tifffile.TiffFile(f"b.{suffix}") as tiff:
        assert (tiff.series[0].axes, tiff.is_ome) == ("TZCYX", "ome" in kind + suffix)
        assert_array_equal(tiff.asarray(), STACK[..., ::2])
    with Image.open(f"b.{suffix}") as pages:
        assert pages.n_frames == 24
    saved = xwave.open_dataarray(f"b.{suffix}")
    assert_allclose([saved[dim][1] for dim in ("time", "z", "y", "x")], [2.5, 0.3, 0.2, 0.2])
    assert saved.x.attrs["units"] == "µm"
    assert kind != "ome" or saved.channel_name.values.tolist() == ["a<b", "µ&"]


@pytest.mark.parametrize("old_name", ["q", "i", "z"])
def test_a_plain_stack_is_z_y_x(old_name):
    tifffile.imwrite("a.tif", STACK[0, :, 0], photometric="minisblack")
    stack = xwave.open_dataarray("a.tif", dims=[old_name, "y", "x"])
    planes = stack.wavelet.atrous(1, dims=[old_name, "y", "x"], boundary={old_name: "wrap"})
    assert planes.attrs["dims"] == ["z", "y", "x"]
    xwave.save(planes.smooth, "b.tif")
    assert xwave.open_dataarray("b.tif").dims == ("z", "y", "x")


def test_frames_open_as_one_stack(no_compute):
    frames = np.arange(12 * 30).reshape(12, 5, 6).astype("u2")
    with tifffile.TiffWriter("all.tif") as writer:
        for number, frame in enumerate(frames):
            writer.write(frame)
            Image.fromarray(frame).save(f"f{number}.png")
    with no_compute():
        stacks = list(
            map(xwave.open_dataarray, ["all.tif", "f*.png", [f"f{i}.png" for i in range(12)]])
        )
    for stack in stacks:
        assert stack.dims == ("z", "y", "x")
        assert_array_equal(stack, frames)
    assert_array_equal(xwave.open_dataarray("all.tif", 3), frames[3])
    Image.fromarray(frames[0, :4]).save("f[12].png")
    assert xwave.open_dataarray("f[12].png").shape == (4, 6)
    with pytest.raises(ValueError, match=r"cannot stack .*f\[12\]"):
        xwave.open_dataarray("f*.png")


def test_a_stack_of_files_never_replaces_one_of_them():
    for name in ("a.tif", "b.tif"):
        tifffile.imwrite(name, STACK[0, 0, 0])
    with pytest.raises(ValueError, match="its own input"):
        xwave.save(xwave.open_dataarray("*.tif") + 1, "b.tif", overwrite=True)


@pytest.mark.parametrize(
    ("name", "mode"), [("a.png", "P"), ("a.png", "RGBA"), ("a.jpg", "RGB"), ("a.jpg", "L")]
)
def test_pictures(name, mode, rng):
    turned = Image.Exif()
    turned[0x0112] = 6
    Image.fromarray(rng.integers(0, 255, (20, 30, 3), "u1")).convert(mode).save(name, exif=turned)
    wanted = np.asarray(Image.open(name).convert("RGB" if mode == "P" else mode))
    picture = xwave.open_dataarray(name)
    assert_array_equal(picture, np.rot90(wanted, -1))
    assert picture.wavelet.atrous(1).attrs["dims"] == ["y", "x"]


def test_a_png_of_16_bit_colours(rng):
    import imagecodecs

    values = rng.integers(0, 65535, (20, 30, 3), "u2")
    imagecodecs.imwrite("a.png", values)
    assert_array_equal(xwave.open_dataarray("a.png"), values)


@pytest.mark.parametrize("cog", [False, True])
def test_a_geotiff_is_compressed_and_keeps_its_colours(cog, here):
    values = np.repeat(np.arange(3 * 600, dtype="u1").reshape(3, 600, 1), 700, 2)
    place = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 1e5, 0, -30, 2e6)}
    size = {"count": 3, "height": 600, "width": 700, "dtype": "uint8"}
    with rasterio.open("a.tif", "w", photometric="rgb", **place, **size) as file:
        file.write(values)
    xwave.save(xwave.open_dataarray("a.tif").astype("f4"), "b.tif", cog=cog)
    with rasterio.open("b.tif") as file:
        assert [each.name for each in file.colorinterp] == ["red", "green", "blue"]
        assert (file.crs, file.transform) == tuple(place.values())
        assert (
            (file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG")
            == bool(file.overviews(1))
            == cog
        )
        assert_array_equal(file.read(), values)
    assert (here / "b.tif").stat().st_size < values.size / 10
    assert sorted(path.name for path in here.iterdir()) == ["a.tif", "b.tif"]


def test_ome_zarr(rng, cluster, here):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader

    coords = {
        dim: (dim, 5 + step * np.arange(n), {"units": "µm"})
        for dim, step, n in (("z", 2, 2), ("y", 0.5, 301), ("x", 0.5, 700))
    }
    source = xr.DataArray(
        rng.normal(size=(2, 2, 301, 700)), coords, ["z", "channel", "y", "x"], "cells", {"a": 1}
    )
    source[0, 0, :2, :3] = np.nan
    xwave.save(source.chunk(z=1, y=125, x=250), "a.ome.zarr")
    node = next(Reader(parse_url(here / "a.ome.zarr"))())
    assert [(a["name"], a.get("unit")) for a in node.metadata["axes"]][:2] == [
        ("channel", None),
        ("z", "micrometer"),
    ]
    assert [level.shape[-2:] for level in node.data] == [(301, 700), (151, 350), (76, 175)]
    assert_allclose(
        node.data[1], source.coarsen(y=2, x=2, boundary="pad").mean().transpose("channel", ...)
    )
    assert_allclose(zarr.open("a.ome.zarr")["xwave_levels/1"][:], node.data[1])
    for variable in (None, "cells"):
        xr.testing.assert_identical(xwave.open_dataarray("a.ome.zarr", variable), source)
    xr.testing.assert_identical(xr.open_zarr("a.ome.zarr").cells.transpose(*source.dims), source)
    assert xwave.open_dataarray("a.ome.zarr", "xwave_levels/1").x[:2].values.tolist() == [
        5.25,
        6.25,
    ]
    with pytest.warns(UserWarning, match="plain zarr"):
        xwave.save(source.wavelet.atrous(1), "b.ome.zarr")
    assert_allclose(xwave.open_transform("b.ome.zarr").wavelet.reconstruct(), source, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("atrous", {"scales": 1, "dims": "x", "kernel": [1, 2, 1]}),
        ("atrous", {"scales": 2, "generation": 2, "boundary": {"x": "wrap"}}),
        ("fourier", {"scales": 2, "wavelet": "energy", "psf": np.outer(*[[1, 4, 6, 4, 1]] * 2)}),
        ("cwt", {"scales": [3], "wavelet": "morlet", "dims": "x"}),
        ("lifting", {"scales": 2, "scheme": [("predict", [0.5, 0.5]), ("update", [0.25, 0.25])]}),
    ],
)
def test_transforms_in_netcdf(rng, method, options, cluster):
    values = rng.normal(size=(40, 50)).astype("f4")
    values[5, 5] = np.nan
    planes = getattr(image(values, 25).assign_coords(x=np.arange(50) / 2).wavelet, method)(
        **options
    )
    xwave.save(planes, "a.nc")
    reopened = xwave.open_transform("a.nc")
    assert_allclose(reopened.wavelet.reconstruct(), planes.wavelet.reconstruct(), atol=1e-4)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_dataset_with_a_time_zone(rng, name):
    times = pd.date_range("2020", periods=4, tz="Asia/Tokyo")
    attrs = {"units": "K", "flag": True, "nested": {"a": [1]}}
    field = xr.DataArray(
        rng.normal(size=(4, 5, 6)), {"time": times}, ["time", "lat", "lon"], attrs=attrs
    )
    xwave.save(xr.Dataset({"sst": field.chunk(time=3), "mean": field.mean(["lat", "lon"])}), name)
    saved = xwave.open_dataarray(name)
    xr.testing.assert_identical(
        saved, field.assign_coords(time=times.tz_convert(None)).rename("sst")
    )
    if name == "a.nc":
        with netCDF4.Dataset(name) as file:
            assert_array_equal(file["mean"][:], field.mean(["lat", "lon"]))
