"""Missing data is never taken for data, nor data for a gap."""

import warnings

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from astropy.io import fits
from helpers import image
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.cli import main

pytestmark = pytest.mark.usefixtures("here")
GROUND = np.random.default_rng(0).integers(100, 120, (40, 40))
HOLE = np.zeros((40, 40), bool)
HOLE[3:9, 5:7] = True
WITH_NAN = np.where(HOLE, np.nan, GROUND)

DECLARED = [
    ({"_FillValue": -9999}, -9999),
    ({"missing_value": [-1, -9999]}, -9999),
    ({"missing_value": "-9999"}, -9999),
    ({"nodatavals": (-9999.0,)}, -9999),
    ({"valid_range": [0, 500]}, 501),
    ({"valid_min": 0.0}, -1),
    ({"valid_max": 500, "_FillValue": 7}, 900),
]


@pytest.mark.parametrize(("attrs", "value"), DECLARED)
@pytest.mark.parametrize(("dtype", "chunks"), [("i2", None), ("f4", 16)])
def test_arrays_that_declare_gaps(no_compute, attrs, value, dtype, chunks):
    source = image(np.where(HOLE, value, GROUND).astype(dtype), chunks).assign_attrs(attrs)
    with no_compute():
        planes = source.wavelet.atrous(2)
    xr.testing.assert_identical(planes, image(WITH_NAN.astype("f4")).wavelet.atrous(2))
    assert source.attrs == attrs


def test_a_fill_value_that_floats_round():
    source = image(np.where(HOLE, -9999.9, GROUND).astype("f4")).assign_attrs(_FillValue=-9999.9)
    assert_array_equal(source.wavelet.denoise().isnull(), HOLE)


def test_a_noise_map_has_gaps_too():
    sigma = image(np.where(HOLE, -9999.0, 3)).assign_attrs(_FillValue=-9999)
    want = image(GROUND).wavelet.denoise("hard", scales=2, sigma=np.where(HOLE, np.nan, 3))
    assert_array_equal(image(GROUND).wavelet.denoise("hard", scales=2, sigma=sigma), want)


@pytest.mark.parametrize(("attrs", "value"), DECLARED)
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_gaps_are_marked_in_what_is_saved(attrs, value, dtype):
    source = image(np.where(HOLE, value, GROUND).astype(dtype)).assign_attrs(attrs)
    for name in ("o.fits", "o.tif", "o.zarr"):
        xwave.save(source, name)
        assert_array_equal(xwave.open_dataarray(name).squeeze(), WITH_NAN)
    assert_array_equal(fits.getdata("o.fits"), WITH_NAN)
    assert_array_equal(xr.open_zarr("o.zarr").image, WITH_NAN)
    with warnings.catch_warnings(action="ignore"), rasterio.open("o.tif") as file:
        assert_array_equal(file.read(1, masked=True).mask, HOLE)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("dtype", "attrs", "value"),
    [
        ("f4", {}, None),
        ("f8", {}, None),
        ("i2", {}, None),
        ("i4", {"scale_factor": np.float32(0.1), "add_offset": np.float32(273)}, None),
        ("i2", {"scale_factor": -0.1, "valid_range": np.array([100, 119], "i2")}, 120),
        ("i2", {"scale_factor": np.float32(0.01), "valid_min": np.int16(100)}, 99),
        ("f4", {"missing_value": np.float32(1e20)}, 1e20),
    ],
)
def test_netcdf_agrees_with_its_library(kind, dtype, attrs, value):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        dims = [file.createDimension(name, 40).name for name in "yx"]
        variable = file.createVariable("a", dtype, dims)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = np.where(HOLE, value or netCDF4.default_fillvals[dtype], GROUND)
    with netCDF4.Dataset("a.nc") as file:
        want = file["a"][:].astype(float).filled(np.nan)
    assert_array_equal(np.isnan(want), HOLE)
    assert_allclose(xwave.open_dataarray("a.nc"), want, 1e-6)
    with xr.open_dataarray("a.nc") as theirs:
        assert_allclose(theirs.wavelet.atrous(1).wavelet.reconstruct(), want, 1e-5)


def test_integers_with_nothing_missing_stay_integers(monkeypatch):
    image(GROUND.astype("i2")).to_netcdf("a.nc")
    whole = xwave.open_dataarray("a.nc")
    assert_array_equal(whole.wavelet.lifting(1, integer=True).wavelet.reconstruct(), GROUND)
    monkeypatch.setattr("xwave.io.formats.netcdf.reader._LOOKED_THROUGH", 10)
    image(np.where(HOLE, -32767, GROUND).astype("i2")).to_netcdf("b.nc")
    large = xwave.open_dataarray("b.nc")
    assert (whole.dtype, large.dtype) == ("i2", "i2")
    assert_array_equal(large.wavelet.atrous(1).smooth.isnull(), HOLE)
    with pytest.warns(UserWarning, match="as if they were data"):
        large.wavelet.lifting(1, integer=True)


def test_a_range_that_has_outlived_its_units():
    celsius = image(GROUND - 100.0).assign_attrs(valid_range=[271.0, 310.0])
    with pytest.warns(UserWarning, match="most values lie outside"):
        celsius.wavelet.atrous(1)
    unpacked = image(GROUND + 0.5).assign_attrs(valid_range=np.array([0, 50], "i2"))
    with pytest.warns(UserWarning, match="packed integers"):
        assert unpacked.wavelet.atrous(1).smooth.notnull().all()


def zarr2(fill):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    for name, data in (("a", np.where(HOLE, fill, GROUND)), ("x", np.arange(40))):
        names = {"_ARRAY_DIMENSIONS": ["y", "x"][-data.ndim :]}
        group.create_array(name, data=data, fill_value=fill * (name == "a"), attributes=names)


@pytest.mark.parametrize("path", ["a.zarr", "a.zarr/a"])
def test_the_fill_value_of_zarr_2(path):
    zarr2(-1)
    assert_array_equal(xwave.open_dataarray(path), WITH_NAN)
    zarr2(0)
    with pytest.warns(UserWarning, match=r"fill_value 0.*missing=0.*missing=\[\]"):
        counts = xwave.open_dataarray(path)
    assert_array_equal(counts, np.where(HOLE, 0, GROUND))
    assert counts.x[0] == 0
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_array_equal(xwave.open_dataarray(path, missing=[]), counts)
        assert_array_equal(xwave.open_dataarray(path, missing=0), WITH_NAN)
    main(["atrous", path, "o.zarr", "--missing", "0", "--scales", "1"])
    assert_array_equal(xwave.open_transform("o.zarr").smooth.isnull(), HOLE)


def test_zeros_that_xarray_took_for_gaps():
    zarr2(0)
    with pytest.warns(UserWarning, match="every 0"):
        xr.open_zarr("a.zarr", consolidated=False).a.wavelet.atrous(1)
