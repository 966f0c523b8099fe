"""Ordinary files open, damaged ones do not, and odd values are written exactly."""

import bz2
import csv
import gzip
import json
import logging
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.table import Table
from helpers import image
from numpy.testing import assert_array_equal

import xwave

pytestmark = pytest.mark.usefixtures("here")
STACK = np.random.default_rng(0).integers(0, 999, (10, 40, 50)).astype("u2")
STACKS = {
    "shaped": {},
    "one page": {"truncate": True},
    "bare": {"metadata": None},
    "imagej": {"imagej": True},
    "imagej, one page": {"imagej": True, "truncate": True},
    "ome": {"ome": True},
    "big, packed": {"compression": "zlib", "bigtiff": True, "byteorder": ">"},
}


def shortened(name, keep):
    data = Path(name).read_bytes()
    Path(short := f"{keep}-{name}").write_bytes(data[: keep if keep < 0 else int(keep * len(data))])
    return short


@pytest.mark.parametrize("kind", STACKS)
def test_a_truncated_stack(caplog, kind):
    caplog.set_level(logging.CRITICAL, "tifffile")
    tifffile.imwrite("a.tif", STACK, **STACKS[kind])
    assert_array_equal(xwave.open_dataarray("a.tif"), STACK)
    for keep in (0.02, 0.15, 0.6, 0.9, -1000, -60):
        try:
            opened = xwave.open_dataarray(shortened("a.tif", keep))
        except (OSError, ValueError) as error:
            opened = str(error)
        if isinstance(opened, str):
            assert "truncated" in opened or "damaged" in opened
        else:  # only padding, or a list of pages that was not needed, is gone
            assert_array_equal(opened, STACK)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_classic_netcdf(kind, records):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        for name, n in (("time", None if records else 10), ("y", 3), ("x", 5), ("letter", 2)):
            file.createDimension(name, n)
        file.createVariable("height", "f4").assignValue(2)
        file.createVariable("label", "S1", ("y", "letter"))[:] = np.full((3, 2), b"a")
        if records != 1:
            file.createVariable("time", "f8", "time")[:] = np.arange(10)
            file["time"].units = "days since 2000-01-01"
        file.createVariable("a", "i2", ("time", "y", "x"))[:] = STACK[:, :3, :5]
        file["a"].setncatts({"units": "µm", "coordinates": "height label", "pair": [1.5, 2]})
    xr.testing.assert_identical(xwave.open_dataarray("a.nc"), xr.load_dataset("a.nc").a)
    for keep in (-3, -20, 0.2):
        with pytest.raises(OSError, match="truncated"):
            xwave.open_dataarray(shortened("a.nc", keep))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_damage_inside_compression(pack):
    fits.writeto("a.fits", STACK)
    data = pack(Path("a.fits").read_bytes())
    for damaged in (data[:-2000], data[:9000] + bytes(8) + data[9008:]):
        Path("a.fits.z").write_bytes(damaged)
        with pytest.raises(OSError, match="truncated|damaged"):
            xwave.open_dataarray("a.fits.z")


@pytest.mark.filterwarnings("ignore:Missing padding")
def test_a_file_that_ends_in_a_later_header():
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(STACK)]).writeto("a.fits")
    with pytest.raises(OSError, match="truncated"):
        xwave.open_dataarray(shortened("a.fits", 0.08))


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"GIF89a", "GIF"),
        (b"%PDF", "PDF"),
        (b"x,y,flux\n" * 9, "text"),
        (b"\1\2", "unknown"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_other_formats_are_not_called_damaged(start, name, pack):
    Path("a.dat").write_bytes(pack(start + bytes(99)))
    with pytest.raises(ValueError, match=f"{name}.*unsupported") as refusal:
        xwave.open_dataarray("a.dat")
    assert "damaged" not in str(refusal.value).rpartition("a.dat")[2]


@pytest.mark.parametrize("name", ["curve.fits", "curve.fits.gz"])
def test_a_light_curve(rng, name):
    time, flux = 100 + np.arange(500) / 48, rng.normal(size=500).astype("f4")
    flux[7] = np.nan
    columns = [
        fits.Column("NOTE", "3A", array=["abc"] * 500),
        fits.Column("TIME", "D", "BJD - 2454833", array=time),
        fits.Column("SAP_FLUX", "E", "e-/s", array=flux),
        fits.Column("COUNTS", "J", null=7, array=np.arange(500)),
        fits.Column("CADENCE", "I", bzero=32768, array=np.arange(500, dtype="u2") + 40000),
        fits.Column("STAMP", "6E", dim="(3,2)", array=np.arange(3000).reshape(500, 2, 3)),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="LIGHTCURVE")
    mask = fits.ImageHDU(np.ones((10, 12), "i4"), name="APERTURE")
    fits.HDUList([fits.PrimaryHDU(), table, mask]).writeto(name)
    with pytest.warns(UserWarning, match='larger.*variable="LIGHTCURVE/COLUMN".*SAP_FLUX'):
        assert xwave.open_dataarray(name).shape == (10, 12)
    curve = xwave.open_dataarray(name, "lightcurve/sap_flux", chunks=64)
    assert (curve.dims, curve.units, curve.time.units) == (("time",), "e-/s", "BJD - 2454833")
    assert_array_equal(curve.time, time)
    assert_array_equal(curve, flux)
    assert_array_equal(xwave.open_dataarray(name, "1/COUNTS")[6:9], [6, np.nan, 8])
    assert_array_equal(xwave.open_dataarray(name, "1/CADENCE"), np.arange(500) + 40000)
    stamps = xwave.open_dataarray(name, "1/STAMP")
    assert stamps.dims == ("time", "y", "x")
    assert_array_equal(stamps, np.arange(3000).reshape(500, 2, 3))
    for wrong, message in (
        ("1/FLUX", "no column 'FLUX'"),
        ("1/NOTE", "no real numbers"),
        (1, "open a column"),
    ):
        with pytest.raises(ValueError, match=message):
            xwave.open_dataarray(name, wrong)
    with warnings.catch_warnings(action="error", category=UserWarning):
        xwave.open_dataarray(name, "APERTURE")


@pytest.mark.parametrize("version", [2, 3])
def test_a_coarser_level_of_ome_zarr(version):
    group = zarr.open_group("a.zarr", zarr_format=version).create_group("well")
    levels = []
    for step in (1, 2):
        names = {"dimension_names": ["z", "y", "x"]} if version == 3 else {}
        group.create_array(f"s{step}", data=STACK[:, ::step, ::step], **names)
        scale = [{"type": "scale", "scale": [1, step, step]}]
        levels.append({"path": f"s{step}", "coordinateTransformations": scale})
    description = {"multiscales": [{"axes": [{"name": a} for a in "zyx"], "datasets": levels}]}
    group.attrs.update(description if version == 2 else {"ome": description})
    for level in (
        xwave.open_dataarray("a.zarr", "well/s2"),
        xwave.open_dataarray("a.zarr/well", "s2"),
    ):
        assert_array_equal(level, STACK[:, ::2, ::2])
        assert (level.dims, level.x[3]) == (("z", "y", "x"), 6)


@pytest.mark.parametrize("text", ["ok\r=1+1", "\r=2+2", "a\n=3", "\n@b", "a;=4", "a\t=5", " +6"])
def test_text_stays_text(text):
    table = pd.DataFrame({"label": [text], text: [1.5]})
    xwave.save(table, "t.csv")
    with open("t.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert [[cell.lstrip("'") for cell in row] for row in rows] == [["label", text], [text, "1.5"]]
    assert not any(cell.lstrip().startswith(tuple("=+@")) for row in rows for cell in row)
    xwave.save(table[["label"]].assign(x=1.5), "t.ecsv")
    assert len(Table.read("t.ecsv")) == 1


@pytest.mark.parametrize("dtype", ["u8", "i8", "u4", "u2", "i1"])
def test_the_ends_of_every_integer_type(dtype):
    limits = np.iinfo(dtype)
    values = np.array([[limits.min, limits.max], [limits.max - 1, 1]], dtype)
    for name, read in (("o.fits", fits.getdata), ("o.tif", tifffile.imread)):
        xwave.save(image(values), name)
        assert read(name).tolist() == values.tolist()


def test_attributes_that_json_lacks():
    attrs = {"a": np.float32("nan"), "b": [1.0, -np.inf], "c": "NaN", "d": {"e": np.inf}}
    xwave.save(image(STACK[0]).assign_attrs(attrs).wavelet.atrous(1), "o.zarr")
    for file in Path("o.zarr").rglob("zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    for back in (xwave.open_transform("o.zarr").smooth, xwave.open_dataarray("o.zarr", "smooth")):
        np.testing.assert_equal(back.attrs, attrs)


@pytest.mark.parametrize("calendar", ["360_day", "standard"])
def test_an_axis_in_months(calendar):
    time = ("z", np.arange(10.0), {"units": "months since 1960-01-01", "calendar": calendar})
    image(STACK).assign_coords(z=time).to_netcdf("a.nc")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        xwave.save(source := xwave.open_dataarray("a.nc"), "o.zarr")
        assert_array_equal(xwave.open_dataarray("o.zarr").z, source.z)
