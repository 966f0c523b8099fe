"""A number, a position and a label mean the same after reading and after saving."""

import datetime
import tempfile
import warnings

import astropy.units as u
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from astropy.table import Table
from helpers import examples, image, sky_header
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

import xwave

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]


def by_netcdf(path):
    with netCDF4.Dataset(path) as file:
        return file["a"][:].astype(float).filled(np.nan)


def by_zarr(path):
    return xr.open_zarr(path)["a"].to_numpy()


def by_tiff(path):
    with tifffile.TiffFile(path) as tiff:
        if tiff.is_imagej or tiff.is_ome:
            return tiff.asarray()
    with rasterio.open(path) as raster:
        return raster.read(masked=True).astype(float).filled(np.nan)


OWN_LIBRARY = {
    "zarr": by_zarr, "ome.zarr": by_zarr, "nc": by_netcdf, "fits": fits.getdata, "tif": by_tiff,
    "ome.tif": by_tiff, "cog.tif": by_tiff,
}  # fmt: skip
AXES = {
    "none": None,
    "from 0": lambda n: 0.5 * np.arange(n),
    "shifted": lambda n: 30 + 0.5 * np.arange(n),
    "descending": lambda n: 30 - 0.5 * np.arange(n),
    "uneven": lambda n: np.arange(n) ** 2.0,
}


@st.composite
def labelled(draw):
    """An image, and its physical values."""
    dtype = np.dtype(draw(st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"])))
    values = np.arange(3 * 4 * 5).reshape(3, 4, 5).astype(dtype)
    if dtype.kind != "f" and dtype != "i8":  # the extremes, and netCDF's default fill values
        limits = np.iinfo(dtype)
        values[0, 0, :3] = limits.max, limits.min, limits.min + 1
    attrs, physical = {}, values.astype(float)
    if draw(st.booleans()):
        attrs["_FillValue"], physical[values == 7] = dtype.type(7), np.nan
    if draw(st.booleans()):
        attrs |= {"scale_factor": 0.25, "add_offset": 273.0}
        physical = physical * 0.25 + 273
    if draw(st.booleans()):
        attrs["units"] = "K"
    along, unit = AXES[draw(st.sampled_from(list(AXES)))], draw(st.sampled_from(["µm", "m"]))
    coords = {d: (d, along(n), {"units": unit}) for d, n in zip("zyx", values.shape) if along}
    return xr.DataArray(values, coords, list("zyx"), "a", attrs), physical


@pytest.mark.parametrize("kind", OWN_LIBRARY)
@examples(40)
@given(labelled())
def test_what_is_saved_opens_with_the_same_meaning(kind, case):
    source, physical = case
    path = f"{tempfile.mkdtemp(dir='.')}/a.{kind}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            xwave.save(source, path)
        except ValueError as refusal:
            assume("evenly spaced" not in str(refusal))
            raise
    back = xwave.open_dataarray(path).transpose(..., "y", "x")
    assert_allclose(back, physical, rtol=1e-6)
    assert_allclose(OWN_LIBRARY[kind](path), physical, rtol=1e-6)
    assert back.attrs.get("units") == source.attrs.get("units")
    told = " ".join(str(each.message) for each in caught if "coordinates" in str(each.message))
    for ours, theirs in zip(source.dims if source.coords else (), back.dims):
        kept = theirs in back.coords and np.allclose(back[theirs], source[ours])
        assert kept != (repr(ours) in told)


@pytest.mark.parametrize("along", ["from 0", "shifted", "descending"])
def test_every_level_of_ome_zarr_lies_where_it_says(along):
    y, um = AXES[along](600), {"units": "um"}
    coords = {"z": ("z", [40.0], um), "y": ("y", y, um)}
    source = xr.DataArray(np.tile(y[:, None], (1, 1, 8)), coords, list("zyx"), "labels")
    xwave.save(source, "a.ome.zarr")
    group = zarr.open_group("a.ome.zarr", mode="r")
    assert "labels" not in group
    for level in group.attrs["ome"]["multiscales"][0]["datasets"]:
        scale, shift = (each[each["type"]] for each in level["coordinateTransformations"])
        rows = group[level["path"]][0, :, 0]
        assert_allclose(shift[1] + scale[1] * np.arange(rows.size), rows)
        assert shift[0] == 40
    xr.testing.assert_identical(xwave.open_dataarray("a.ome.zarr"), source)


def test_packed_integers_are_transformed_as_physical_values():
    counts = np.arange(256, dtype="i2").reshape(16, 16)
    packing = {"scale_factor": 0.5, "add_offset": 200, "_FillValue": 7}
    back = image(counts).assign_attrs(packing).wavelet.atrous(1).wavelet.reconstruct()
    assert_allclose(back, np.where(counts == 7, np.nan, counts * 0.5 + 200), rtol=1e-6)
    with pytest.warns(UserWarning, match="not applied to floats"):
        image(counts * 1.0).assign_attrs(packing).wavelet.atrous(1)


def test_integers_that_a_format_would_round_are_refused():
    with pytest.raises(ValueError, match=r"2\^53"):
        xwave.save(image(np.full((2, 4, 4), 2**53 + 1)), "a.ome.tif")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"photometric": "miniswhite"}, "inverted"),
        ({"photometric": "palette", "colormap": [np.arange(256, dtype="u2")[::-1]] * 3}, "palette"),
        ({"extratags": [(274, "H", 1, 6, True)]}, "orientation"),
    ],
)
def test_tiff_values_that_are_not_what_they_show(options, words):
    tifffile.imwrite("a.tif", np.ones((4, 4), "u1"), **options)
    with pytest.warns(UserWarning, match=words):
        xwave.open_dataarray("a.tif")


def test_imagej_s_calibrations():
    stored = np.arange(48, dtype="u2").reshape(3, 4, 4)
    notes = {"axes": "ZYX", "unit": "micron", "xorigin": 2, "vunit": "HU"}
    notes |= {"cf": 1, "c0": -5.0, "c1": 2.0, "c2": 0.5}
    tifffile.imwrite("a.tif", stored, imagej=True, resolution=(5, 5), metadata=notes)
    found = xwave.open_dataarray("a.tif")
    assert_array_equal(found, -5 + 2.0 * stored + 0.5 * stored**2)
    assert (found.units, found.z[1], found.x[0]) == ("HU", 1, -0.4)
    tifffile.imwrite("b.tif", stored, imagej=True, metadata=notes | {"cf": 7})
    with pytest.warns(UserWarning, match="calibration"):
        assert "units" not in xwave.open_dataarray("b.tif").attrs


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("where", ["exif", "xmp"])
def test_pictures_are_turned_as_pillow_turns_them(rng, orientation, where):
    (exif := Image.Exif())[0x0112] = orientation
    notes = {"exif": exif, "xmp": b'<x tiff:Orientation="%d"/>' % orientation}
    Image.fromarray(rng.integers(0, 256, (8, 16, 3), "u1")).save("a.jpg", **{where: notes[where]})
    assert_array_equal(xwave.open_dataarray("a.jpg"), ImageOps.exif_transpose(Image.open("a.jpg")))


def test_a_large_picture_opens_and_one_past_the_limit_says_so(monkeypatch):
    Image.new("L", (50, 50), 7).save("a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert xwave.open_dataarray("a.png").mean() == 7
    monkeypatch.setattr("xwave.io.formats.pictures.MAX_PIXELS", 100)
    with pytest.raises(ValueError, match="too large"):
        xwave.open_dataarray("a.png")


def test_masks():
    values, bad = np.ones((2, 6, 8), "i2"), np.eye(6, 8, dtype="u1")
    fits.HDUList([fits.PrimaryHDU(values[0]), fits.ImageHDU(bad, name="MASK")]).writeto("a.fits")
    with pytest.warns(UserWarning, match="mask='MASK'"):
        assert xwave.open_dataarray("a.fits").notnull().all()
    np.save("cube.npy", values)
    np.save("bad.npy", bad)
    with warnings.catch_warnings(action="error"):
        assert xwave.open_dataarray("a.fits", mask=False).dtype == "i2"
        assert_array_equal(xwave.open_dataarray("a.fits", chunks=4, mask="MASK").isnull(), bad)
    for mask in ("bad.npy", bad > 0, image(bad).T):
        assert_array_equal(
            xwave.open_dataarray("cube.npy", chunks=4, mask=mask).isnull(), [bad] * 2
        )
    with pytest.raises(ValueError, match="own input"):
        xwave.save(xwave.open_dataarray("cube.npy", mask="a.fits"), "a.fits", overwrite=True)
    with pytest.raises(ValueError, match="mask has shape"):
        xwave.open_dataarray("cube.npy", mask=bad[1:])


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
def test_a_catalogue_keeps_its_index_and_every_row(suffix):
    table = pd.DataFrame({"#name": ["#1", "M 31", "#3 b"], "x": [1.0, 2, 3]})
    xwave.save(table.set_index("#name"), f"a.{suffix}")
    back = pd.read_csv("a.csv") if suffix == "csv" else Table.read(f"a.{suffix}")
    assert [str(name) for name in back["#name"]] == ["#1", "M 31", "#3 b"]


@pytest.mark.parametrize("path", ["a.zarr", "a.nc"])
def test_coordinates_of_objects(path):
    cube = image(np.ones((2, 2, 4, 4))).assign_coords(t=["g", "r"], z=[1, 2])
    cube = cube.assign_coords(day=("z", [datetime.date(2020, 1, d) for d in (1, 2)]))
    with pytest.raises(TypeError, match="'odd'"):
        xwave.save(cube.assign_coords(odd=("z", [{}, None])), path)
    xwave.save(cube.stack(shot=("t", "z")), path)
    back = xwave.open_dataarray(path)
    assert (back.t.values.tolist(), back.day.dt.day.values.tolist()) == (list("ggrr"), [1, 2, 1, 2])


def test_control_characters_in_ome_tiff():
    source = image(np.ones((2, 4, 4), "u2")).rename(z="channel").assign_attrs(units="a\x01<")
    xwave.save(source.assign_coords(channel_name=("channel", ["A\x02", "<B>"])), "a.ome.tif")
    back = xwave.open_dataarray("a.ome.tif")
    assert (back.channel_name.values.tolist(), back.units) == (["A\\x02", "<B>"], "a\\x01<")


def frames(*centres):
    star = 100 * np.exp(-(np.hypot(*np.mgrid[-20:20, -20:20]) ** 2) / 8)
    for i, centre in enumerate(centres):
        (header := sky_header()).update(CRVAL1=centre, EXPTIME=i)
        fits.writeto(f"{i}.fits", star, header, overwrite=True)
    return [xwave.open_dataarray(f"{i}.fits") for i in range(len(centres))]


@pytest.mark.parametrize("dim", ["frame", "x"])
def test_frames_that_xarray_joins(dim):
    with pytest.warns(UserWarning, match="WCS differ"):
        assert "ra" not in xr.concat(frames(150, 151), dim).wavelet.detect(sigma=1)
    with pytest.warns(UserWarning, match="WCS differ"):
        xwave.save(xr.concat(frames(150, 151), dim).wavelet.atrous(1), "a.zarr")
    assert "fits_header" not in xwave.open_transform("a.zarr").smooth.attrs
    with pytest.warns(UserWarning, match="joined from several frames"):
        xr.concat(frames(150, 151), dim).compute().wavelet.detect(sigma=1)


def test_frames_of_one_pointing_keep_their_wcs():
    with pytest.warns(UserWarning, match="WCS differ"):
        xr.concat(frames(150, 151), "frame")[1].wavelet.wcs()
    with warnings.catch_warnings(action="error"):
        assert "ra" in xr.concat(frames(150, 150), "frame").wavelet.detect(sigma=1)


def test_a_stack_of_files_keeps_each_one_s_coordinates():
    for name, north in (("a.nc", 10.0), ("b.nc", 50.0)):
        coords = {"lat": (("y", "x"), np.full((4, 4), north)), "lon": (("y", "x"), np.eye(4))}
        image(np.ones((4, 4))).assign_coords(coords | {"height": north}).to_netcdf(name)
    stack = xwave.open_dataarray(["a.nc", "b.nc"])
    assert stack.lat[:, 0, 0].values.tolist() == stack.height.values.tolist() == [10, 50]
    assert stack.lon.dims == ("y", "x")


@pytest.mark.parametrize("form", [lambda h: h, lambda h: h.tostring("\n"), dict])
def test_a_header_in_any_form(form):
    source = frames(150)[0]
    source.attrs["fits_header"] = form(fits.getheader("0.fits"))
    assert source.wavelet.detect(sigma=1).ra[0] == pytest.approx(150, abs=0.1)
    for name in ("a.fits", "a.zarr", "a.nc"):
        xwave.save(source.wavelet.atrous(1).smooth, name)
        assert xwave.open_dataarray(name).wavelet.wcs().wcs.crval[0] == 150


def test_a_stale_saturation():
    (source,) = frames(150)
    source.attrs["fits_header"] += fits.Card("SATURATE", 120).image
    with pytest.warns(UserWarning, match="SATURATE"):
        (1.5 * source).wavelet.detect(sigma=1)
    with warnings.catch_warnings(action="error"):
        rows = (1.5 * source).assign_attrs(saturation=180).wavelet.detect(sigma=1)
    assert rows["flags"].tolist() == [0]


@pytest.mark.parametrize("unit", ["K", "km/s", "W/m**2", "mW/sr"])
def test_pint_s_units_in_fits(unit):
    import pint_xarray  # noqa: F401

    xwave.save(image(np.ones((4, 4))).pint.quantify(unit), "a.fits")
    assert u.Unit(fits.getheader("a.fits")["BUNIT"], format="fits") == u.Unit(unit)
