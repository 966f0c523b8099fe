"""After any cut, step, flip or transpose, each pixel lies where it did."""

import warnings

import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from helpers import examples, image, sky_header
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

import xwave

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning"),
]
HEIGHT, WIDTH = 48, 64
NUMBERS = np.arange(HEIGHT * WIDTH, dtype="f4").reshape(HEIGHT, WIDTH)  # each says where it was


def star(y=20.25, x=37.5):
    rows, columns = np.ogrid[:HEIGHT, :WIDTH]
    return 100 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 12)


@st.composite
def cuts(draw):
    def along(n):
        low = draw(st.integers(0, n - 1))
        step = draw(st.sampled_from([1, 1, 2, 3]))
        return np.arange(n)[low : draw(st.integers(low + 1, n)) : step][
            :: draw(st.sampled_from([1, -1]))
        ]

    return {"y": along(HEIGHT), "x": along(WIDTH)}, draw(st.booleans())


def plate():
    cards = {"PLTRAH": 5, "PLTRAM": 41, "PLTRAS": 0.0, "PLTDECSN": "-", "PLTDECD": 2, "PLTDECM": 0}
    cards |= {"PLTDECS": 0.0, "XPIXELSZ": 15.03, "YPIXELSZ": 15.0, "CNPIX1": 12001, "CNPIX2": 19000}
    cards |= {f"PPO{i}": 177500.0 * (i in (3, 6)) for i in range(1, 7)}
    terms = {1: 67.2, 2: 0.04, 3: -290.0, 4: 2e-5, 8: 2e-6}
    return fits.Header(
        cards | {f"AMD{a}{i}": terms.get(i, 0.0) for a in "XY" for i in range(1, 21)}
    )


def with_tables():
    wcs, rng = WCS(sky_header("sip")), np.random.default_rng(0)
    for name in ("cpdis1", "cpdis2", "det2im1", "det2im2"):
        setattr(
            wcs, name, DistortionLookupTable(rng.random((5, 6), "f4"), (1, 1), (1, 1), (13, 12))
        )
    return wcs.to_fits(relax=True)


def write_fits(style, values):
    if style == "lookup":
        hdus = with_tables()
    else:
        header = plate() if style == "plate" else sky_header({"tpv": "cd"}.get(style, style))
        if "{" in style:
            matrix = np.array([[-0.8, 0.5], [0.6, 0.9]]) * (1e-3 if style[0] == "C" else 1)
            header.update({style.format(i + 1, j + 1): v for (i, j), v in np.ndenumerate(matrix)})
        header.update(
            {
                "tpv": {
                    "CTYPE1": "RA---TPV",
                    "CTYPE2": "DEC--TPV",
                    "PV1_1": 1,
                    "PV2_1": 1,
                    "PV1_4": 0.3,
                },
                "zero": {"CRVAL1": 0.0, "CRVAL2": 89.99},
            }.get(style, {})
        )
        hdus = fits.HDUList([fits.PrimaryHDU(header=header)])
    hdus[0].data = values
    hdus.writeto("in.fits", overwrite=True)


def on_sky(path, x, y):
    with fits.open(path) as hdus:
        return WCS(hdus[0].header, hdus).pixel_to_world(x, y)


STYLES = [
    "crota",
    "pc",
    "cd",
    "sip",
    "tpv",
    "zero",
    "plate",
    "lookup",
    "PC0{}_0{}",
    "PC00{}00{}",
    "CD00{}00{}",
]


@pytest.mark.parametrize("style", STYLES)
@examples(8)
@given(cuts())
def test_fits(style, cut):
    write_fits(style, NUMBERS)
    part = xwave.open_dataarray("in.fits").isel(cut[0])
    xwave.save(part.T if cut[1] else part, "out.fits", overwrite=True)
    saved = fits.getdata("out.fits")
    (y, x), (old_y, old_x) = np.indices(saved.shape), np.divmod(saved, WIDTH)
    assert on_sky("out.fits", x, y).separation(on_sky("in.fits", old_x, old_y)).arcsec.max() < 1e-3


@pytest.mark.parametrize("style", STYLES)
def test_a_catalogue_of_a_cut(style):
    write_fits(style, star())
    xwave.save(xwave.open_dataarray("in.fits")[:2:-1, 10::2].T, "part.zarr")
    (row,) = xwave.open_dataarray("part.zarr").wavelet.detect(sigma=0.1, scales=3).itertuples()
    want = on_sky("in.fits", 37.5, 20.25)
    assert want.separation(type(want)(row.ra, row.dec, unit="deg", frame=want.frame)).arcsec < 0.1


def test_a_wcs_that_cannot_follow_is_refused():
    header = sky_header()  # wcslib applies TPV before CDELT, so that a step changes its meaning
    header.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV", PV1_1=1, PV2_1=1, PV1_4=0.3)
    fits.writeto("in.fits", NUMBERS, header)
    whole, points = xwave.open_dataarray("in.fits"), xr.DataArray([1, 2, 3])
    uneven, picked = whole.isel(x=[0, 1, 5]), whole.isel(x=points, y=points)
    for part in (whole[:, ::2], uneven, picked, whole.drop_vars("y")):
        with pytest.raises(ValueError, match="cannot follow"):
            xwave.save(part, "out.fits")


def test_the_check_catches_a_cut_gone_wrong(monkeypatch):
    write_fits("plate", NUMBERS)
    monkeypatch.setattr("xwave.positions.wcs._cut_plate", lambda *_: None)
    with pytest.raises(ValueError, match="pixels would move"):
        xwave.save(xwave.open_dataarray("in.fits")[1:], "out.fits")


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.filterwarnings("ignore:Polynomial distortion")
def test_planes_keep_their_place_and_can_be_cut_again(style):
    write_fits(style, NUMBERS)
    xwave.save(xwave.open_dataarray("in.fits")[::-1, 10:].wavelet.atrous(2), "planes.fits")
    xwave.save(xwave.open_dataarray("planes.fits")[1:, 2::2], "out.fits")
    with fits.open("out.fits") as hdus:
        got = WCS(hdus[0].header, hdus, naxis=2).pixel_to_world(5, 3)
    assert got.separation(on_sky("in.fits", 15, HEIGHT - 1 - 8)).arcsec < 1e-3


def test_inherited_cards():
    primary = fits.PrimaryHDU(header=fits.Header({"RADESYS": "FK4", "BUNIT": "adu", "FILTER": "R"}))
    for inherit in (True, False):
        header = sky_header()
        header.update(INHERIT=inherit, FILTER="V")
        fits.HDUList([primary, fits.ImageHDU(NUMBERS, header)]).writeto("in.fits", overwrite=True)
        xwave.save(xwave.open_dataarray("in.fits")[3:], "out.fits", overwrite=True)
        out = fits.getheader("out.fits")
        assert ("RADESYS" in out, "BUNIT" in out, out["FILTER"]) == (inherit, inherit, "V")


@pytest.mark.parametrize("name", ["HorseHead.fits", "reprojected_sdss_g.fits.bz2"])
def test_the_planes_of_a_real_cut(real, name):
    xwave.save(xwave.open_dataarray(real(name))[400:, 400:].wavelet.atrous(), "out.fits")
    assert_allclose(
        fits.getdata("out.fits").sum(0), fits.getdata(real(name))[400:, 400:], 1e-5, 1e-5
    )
    got = WCS(fits.getheader("out.fits")).all_pix2world(7, 9, 0, 0)[:2]
    assert_allclose(got, WCS(fits.getheader(real(name))).all_pix2world(407, 409, 0), 0, 1e-9)


NORTH = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
TURNED = rasterio.Affine(8, 6, 5e5, 6, -8, 4e6)
POINTS = [
    GroundControlPoint(r, c, 10 + c / 64 + r / 500, 50 - r / 64, 0)
    for r in (0, 48)
    for c in (0, 64)
]
UNIT = [1.0] + [0.0] * 19
CAMERA = RPC(
    0, 100, 50, 1, UNIT, [0, 0.1, -1] + [0] * 17, 24, 24, 10, 1, UNIT, [0, 1] + [0] * 18, 32, 32
)
PLACES = {
    "north": {"transform": NORTH},
    "turned": {"transform": TURNED},
    "points": {"gcps": POINTS},
    "camera": {"rpcs": CAMERA},
}


def write_raster(kind, values):
    profile = {"crs": "EPSG:32633", "dtype": values.dtype, **PLACES[kind]}
    with rasterio.open("in.tif", "w", "GTiff", WIDTH, HEIGHT, 1, **profile) as file:
        file.write(values, 1)


def on_ground(path, rows, columns):
    with rasterio.open(path) as file:
        how = file.rpcs or file.gcps[0] or file.transform
        options = {"RPC_PIXEL_ERROR_THRESHOLD": 1e-7} if file.rpcs else {}
        return rasterio.transform.xy(how, np.ravel(rows), np.ravel(columns), **options)


@pytest.mark.parametrize(
    ("kind", "opener"),
    [(kind, xwave.open_dataarray) for kind in PLACES]
    + [(kind, rioxarray.open_rasterio) for kind in ("north", "turned")],
)
@examples(8)
@given(cuts())
def test_geotiff(kind, opener, cut):
    write_raster(kind, NUMBERS)
    part = opener("in.tif").isel(cut[0])
    xwave.save(part.T if cut[1] else part, "out.tif", overwrite=True)
    saved = tifffile.imread("out.tif").reshape(part.shape[1:])
    want = on_ground("in.tif", *np.divmod(saved, WIDTH))
    assert_allclose(on_ground("out.tif", *np.indices(saved.shape)), want, 0, 1e-5)


@pytest.mark.parametrize("kind", PLACES)
@pytest.mark.filterwarnings("ignore:this raster has a GeoTransform")
def test_a_pyramid_level_lies_where_its_samples_do(kind):
    write_raster(kind, NUMBERS)
    part = xwave.open_dataarray("in.tif")[:, 8:, 4:]
    xwave.save(part.wavelet.pyramid(2), "tree.zarr")
    tree = xwave.open_transform("tree.zarr")
    xwave.save(tree["scale_2"].detail, "out.tif")
    bare = image(part.values[0]).wavelet.pyramid(2)["scale_2"]
    rows, columns = bare.y.values, bare.x.values
    assert_allclose(
        on_ground("out.tif", 1, 2), on_ground("in.tif", 8 + rows[1], 4 + columns[2]), 0, 1e-5
    )
    if kind == "north":
        assert_allclose(tree["scale_2"].detail.rio.resolution()[0], 10 * np.diff(columns)[0])
    assert tree.wavelet.reconstruct().spatial_ref.attrs == part.spatial_ref.attrs


@pytest.mark.parametrize("kind", ["north", "turned", "points"])
def test_a_catalogue_on_the_ground(kind):
    write_raster(kind, star())
    table = xwave.open_dataarray("in.tif")[:, :2:-1, 10::2].wavelet.detect(sigma=0.1, scales=3)
    got = table[["world_x", "world_y"] if kind == "north" else ["xc", "yc"]].to_numpy().T
    assert_allclose(got, on_ground("in.tif", 20.25, 37.5), 0, 1e-3 if kind == "points" else 0.1)


def test_rasters_that_cannot_be_followed():
    write_raster("points", NUMBERS)
    with pytest.raises(ValueError, match="control points"):
        xwave.save(rioxarray.open_rasterio("in.tif")[:, 5:], "out.tif")
    write_raster("turned", NUMBERS)
    with pytest.raises(ValueError, match="evenly spaced"):
        xwave.save(xwave.open_dataarray("in.tif").isel(x=[0, 1, 9]), "out.tif")
    with pytest.warns(UserWarning, match="no coordinates"):
        xwave.save(xwave.open_dataarray("in.tif").drop_vars(["xc", "yc"]), "out.tif")
    with pytest.warns(UserWarning, match="FITS does not keep"):
        xwave.save(xwave.open_dataarray("in.tif"), "out.fits")


def test_a_world_file_places_a_plain_tiff(here):
    tifffile.imwrite("in.tif", NUMBERS)
    (here / "in.tfw").write_text("10\n0\n0\n-10\n5005\n3995\n")
    xwave.save(xwave.open_dataarray("in.tif")[3:, 4:], "out.tif")
    assert_allclose(on_ground("out.tif", 0, 0), on_ground("in.tif", 3, 4))


def test_a_plain_tiff_gains_no_place():
    xwave.save(image(NUMBERS), "out.tif")
    with warnings.catch_warnings(action="error", category=UserWarning):
        back = xwave.open_dataarray("out.tif")
    assert list(back.coords) == ["band"]
    assert_array_equal(back[0], NUMBERS)


@pytest.mark.parametrize(("first", "west"), [(142.75, -180), (322.75, 0), (142.25, -180)])
@pytest.mark.parametrize("flat", [True, False])
def test_longitudes_go_the_short_way_round(first, west, flat):
    lon = (first + np.arange(WIDTH) - west) % 360 + west
    along = ("x", lon) if flat else (("y", "x"), np.tile(lon, (HEIGHT, 1)))
    table = image(star()).assign_coords(lon=along).wavelet.detect(sigma=0.1, scales=3)
    assert_allclose(table.lon, [(first + 37.5 - west) % 360 + west], atol=1e-2)


def test_solar_longitudes_are_signed():
    header = fits.Header({"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CRPIX1": 68.5})
    header.update(CUNIT1="arcsec", CUNIT2="arcsec", CDELT1=0.6, CDELT2=0.6)
    fits.writeto("in.fits", star(), header)
    table = xwave.open_dataarray("in.fits").wavelet.detect(sigma=0.1, scales=3)
    assert_allclose(table.hpln, [-18 / 3600], atol=1e-5)
