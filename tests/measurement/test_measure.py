"""Forced photometry, against closed forms and known fluxes."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from helpers import chunkings, examples, image, moffat, sky_header
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave
from xwave import Flag
from xwave.cli import main

FWHM = 2.355 * 1.5


def stars(shape, places, fluxes, width=1.5):
    """Gaussians at (x, y)."""
    across, down = (
        np.exp(-(((np.arange(n) - np.asarray(places)[:, [i]]) / width) ** 2) / 2)
        for i, n in enumerate(shape[::-1])
    )
    return (down.T * fluxes) @ across / (2 * np.pi * width**2)


def lattice(rng, count, step):
    places = step / 2 + step * np.mgrid[:count, :count].reshape(2, -1).T + rng.random((count**2, 2))
    return places, pd.DataFrame(places, columns=["x", "y"])


@pytest.mark.parametrize("correlation", [0, 1.2])
@pytest.mark.parametrize("options", [{"psf": FWHM}, {"aperture": 6}])
def test_faint_fluxes_are_unbiased_and_scatter_as_their_errors_say(rng, options, correlation):
    (places, table), fluxes = lattice(rng, 30, 30), rng.uniform(0, 26, 900)
    noise = ndimage.gaussian_filter(rng.normal(size=(900, 900)), correlation)
    values = stars(noise.shape, places, fluxes) + noise / noise.std() + np.arange(900) / 30
    found = image(values).wavelet.measure(table, **options)
    deviations = (found.flux - fluxes) / found.flux_error
    assert abs(deviations.mean()) < 0.1
    assert deviations.std() == pytest.approx(1, abs=0.15)
    assert (found.flux < 0).any()


def test_neighbours_are_fitted_together_and_twins_are_not():
    places, fluxes = [[30.2, 30], [33, 31.4], [28, 34], [30.2, 30]], [900, 50, -20, 0]
    table = pd.DataFrame(places, columns=["x", "y"]).assign(a=1.5, b=1.5, theta=0)
    found = image(stars((60, 60), places, fluxes) + 7).wavelet.measure(table[:3], sigma=1)
    assert_allclose(found.flux, fluxes[:3], atol=0.01)
    assert_allclose(found.background, 7, atol=1e-3)
    assert (found["flags"] == Flag.BLENDED).all()
    twice = image(stars((60, 60), places[:1], 900)).wavelet.measure(table.iloc[[0, 3]], sigma=1)
    assert_allclose(twice.flux, 900, rtol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_an_aperture_has_its_exact_size(ndim):
    plateau = np.pad(np.ones((11,) * ndim), 22)
    table = dict(zip("xyz"[:ndim], [[27.3], [26.6], [27.1]]))
    own = image(plateau)
    found = own.wavelet.measure(table, aperture=[0.3, 2.5, 4.2, 11], dims=own.dims).iloc[0]
    for radius in (0.3, 2.5, 4.2):
        size = np.pi * radius**ndim * (ndim + 1) / 3
        assert found[f"flux_aperture_{radius}"] == pytest.approx(
            size, rel=1e-9 if ndim == 2 else 0.02
        )
    assert found.flux_aperture_11 == pytest.approx(11**ndim)


def test_gaps_are_allowed_for_and_rows_without_data_stay(rng):
    places = [[20, 20], [60, 20], [1, 50], [60, 60], [200, 20], [np.nan, 5], [-0.6, 5]]
    values = stars((80, 90), places[:4], 1000) + 10 + rng.normal(0, 0.01, (80, 90))
    values[15:26, 61], values[45:, 40:] = np.nan, np.nan
    table = pd.DataFrame(places, list("abcdefg"), ["x", "y"])
    found = image(values).wavelet.measure(table, psf=FWHM, aperture=7)
    assert_array_equal(found.index, table.index)
    assert found["flags"].tolist() == [0, 2, 1, 2 + 16, 1, 1, 1]
    for name in ("flux", "flux_aperture"):
        assert_allclose(found[name], [1000] * 3 + [np.nan] * 4, rtol=0.01)
    assert image(values).wavelet.measure(table[:0], aperture=3).empty
    assert image(values).wavelet.measure(table[4:], aperture=3).flux.isna().all()


def test_the_shapes_from_detect_give_its_fluxes_back(rng):
    light = np.kron(np.geomspace(100, 3000, 25).reshape(5, 5), moffat(25) / moffat(25).max())
    first, second = (image(f * light + rng.normal(size=light.shape)) for f in (1, 0.25))
    rows = first.wavelet.detect(k=6)
    found = second.wavelet.measure(rows)
    assert_array_equal(found.id, rows.id)
    assert_allclose(found.flux / rows.flux, 0.25, rtol=0.1)
    assert_allclose(first.wavelet.measure(rows).flux, 4 * found.flux, rtol=0.06)


def test_a_stack_gives_light_curves(rng):
    places, curves = [[15, 15], [19, 16], [40, 30]], rng.uniform(100, 900, (4, 3))
    values = np.stack([stars((50, 60), places, own) for own in curves])
    stack = xr.DataArray(values, {"time": [3, 5, 8, 9]}, ["time", "y", "x"])
    for own in (stack, stack.chunk(time=3, x=30)):
        found = own.wavelet.measure(pd.DataFrame(places, columns=["x", "y"]), psf=FWHM)
        assert_allclose(found.pivot(index="time", columns="id", values="flux"), curves, rtol=2e-3)


def test_spots_in_a_cube():
    points = np.zeros((30, 40, 50))
    points[[12, 14], [20, 22], [25, 28]] = [500, 200]
    cube, table = image(ndimage.gaussian_filter(points, (2, 1.2, 1.2))), {"x": [25, 28]}
    table |= {"y": [20, 22], "z": [12, 14], "a": 1.2, "b": 1.2, "theta": 0, "z_width": 2}
    for options in ({}, {"psf": [4.71, 2.826, 2.826]}):
        found = cube.wavelet.measure(table, dims=cube.dims, **options)
        assert_allclose(found.flux, [500, 200], rtol=2e-3)


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(-5, (205, 105), (80, 2)), columns=["x", "y"])
    values = (stars((100, 200), table.to_numpy(), 300) + rng.normal(size=(100, 200))).astype("f4")
    values[rng.random(values.shape) < 0.02] = np.nan
    return values, table, image(values).wavelet.measure(table, psf=FWHM, aperture=[2, 5])


@examples(8)
@given(chunks=chunkings((100, 200)))
def test_chunks_change_nothing(field, chunks):
    values, table, whole = field
    found = image(values, chunks).wavelet.measure(table, psf=FWHM, aperture=[2, 5])
    pd.testing.assert_frame_equal(found, whole, check_exact=True)


def test_on_a_cluster(field, cluster):
    values, table, whole = field
    lazy = image(values, 64).wavelet
    pd.testing.assert_frame_equal(lazy.measure(table, psf=FWHM, aperture=[2, 5]), whole)
    assert_array_equal(lazy.model(whole, psf=FWHM), image(values).wavelet.model(whole, psf=FWHM))


def test_a_noise_map_and_a_gain_set_the_errors(field):
    values, table, _ = field
    one, two, photons = (
        image(values, 64).wavelet.measure(table, aperture=4, **options)
        for options in (
            {"sigma": 1},
            {"sigma": image(np.full(values.shape, 2), 50)},
            {"sigma": 1, "gain": 3},
        )
    )
    assert_allclose(two.flux_error, 2 * one.flux_error)
    assert_allclose(photons.flux_error**2, one.flux_error**2 + 3 * one.flux.clip(0))


def test_only_the_rows_chunks_are_read(rng):
    read = set()

    def chunk(block, block_id):
        read.add(block_id)
        return np.ones(block.shape, "f4")

    lazy = da.empty((10**6, 10**6), chunks=2048).map_blocks(chunk, meta=np.empty((0, 0), "f4"))
    wanted = rng.integers(0, 488, (10, 2))
    found = image(lazy).wavelet.measure(dict(zip("yx", 2048 * wanted.T + 900)), aperture=5)
    assert read == set(map(tuple, wanted))
    assert_allclose(found.flux, 0, atol=1e-6)


PLACES, FLUXES = np.array([[20.3, 30.1], [60.5, 15.2], [44.0, 47.7]]), [300, 2000, 800]


@pytest.fixture
def survey(here):
    header = sky_header("sip")
    header.update(MAGZERO=25.0, CRVAL2=-0.5)
    fits.writeto("in.fits", stars((70, 90), PLACES, FLUXES), header)
    return xwave.open_dataarray("in.fits"), SkyCoord(
        *WCS(header).all_pix2world(PLACES, 0).T, unit="deg"
    )


def test_world_coordinates_come_before_pixels(survey):
    frame, sky = survey
    tables = [
        {"RA": sky.ra.deg, "DEC": sky.dec.deg, "x": 5, "y": 5},
        {"glon": sky.galactic.l.deg, "glat": sky.galactic.b.deg},
        Table({"RAJ2000": sky.ra.rad * units.rad, "DEJ2000": sky.dec.deg * units.deg}),
        Table({"sky_coord": sky}),
    ]
    for table in tables:
        for own in (frame, frame[3:, ::-1].T):
            found = own.wavelet.measure(table, aperture=8)
            assert_allclose(found.flux, FLUXES, rtol=1e-3)
            assert_allclose(found.ra, sky.ra.deg, rtol=0, atol=1e-7)
    assert_allclose(found.mag, 25 - 2.5 * np.log10(FLUXES), atol=1e-3)
    assert (
        frame.wavelet.measure({"ra": [330, np.nan], "dec": [0.5, 3]}, aperture=8).flux.isna().all()
    )


def test_shapes_follow_the_rows_to_another_grid(survey):
    frame, _ = survey
    rows = frame.wavelet.detect(sigma=0.1, zero_point=20)
    assert_allclose(rows.mag, 20 - 2.5 * np.log10(rows.flux))
    assert_allclose(frame[::2].wavelet.measure(rows).flux, rows.flux / 2, rtol=0.01)


def test_plain_coordinates_are_world_coordinates_too():
    coords = {"lat": 50 - np.arange(70) / 10, "lon": 355 + np.arange(90) / 10}
    table = {"lat": 50 - PLACES[:, 1] / 10, "lon": PLACES[:, 0] / 10 - 5}
    found = xr.DataArray(stars((70, 90), PLACES, FLUXES), coords).wavelet.measure(table, psf=FWHM)
    assert_allclose(found[["x", "y"]], PLACES, atol=1e-6)


def sexagesimal(sky, separator):
    ra, dec = sky.ra.to_string("hour", sep=separator), sky.dec.to_string(sep=separator)
    return "ra,dec\n" + "\n".join(f"{a},{b}" for a, b in zip(ra, dec))


SPELLINGS = {
    "semicolons and decimal commas": lambda t, _: t.to_csv(sep=";", decimal=",", index=False),
    "tabs and a title": lambda t, _: "My stars, by night\n\n" + t.to_csv(sep="\t", index=False),
    "a spreadsheet's": lambda t, _: (
        "\ufeffStars,,\r\n,,\r\n" + t.to_csv().replace("\n", "\r\n,,\r\n")
    ),
    "spaces and a comment": lambda t, _: "# " + t.to_string(index=False, float_format="%.9f"),
    "units in the names": lambda t, _: t.add_suffix(" (deg)").to_csv(index=False),
    "a name on two lines": lambda t, _: t.assign(n="a\nb")[["n", "RA", "Dec"]].to_csv(index=False),
    "colons": lambda _, sky: sexagesimal(sky, ":"),
    "spaces in angles": lambda _, sky: sexagesimal(sky, " "),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_command_reads_tables_as_people_save_them(survey, here, spelling):
    table = pd.DataFrame({"RA": survey[1].ra.deg, "Dec": survey[1].dec.deg})
    (here / "rows.csv").write_bytes(SPELLINGS[spelling](table, survey[1]).encode())
    main(["measure", "in.fits", "rows.csv", "out.csv", "--aperture", "8"])
    assert_allclose(pd.read_csv("out.csv")[["x", "y"]], PLACES, atol=1e-3)


@pytest.mark.parametrize("name", ["rows.csv", "rows.ecsv", "rows.fits"])
def test_the_command_reads_its_own_tables(survey, here, name):
    main(f"detect in.fits {name} --sigma 0.1 --residual left.fits".split())
    assert np.abs(fits.getdata("left.fits")).max() < 0.1
    main(f"measure in.fits {name} out.ecsv --plot".split())
    assert_allclose(np.sort(Table.read("out.ecsv")["flux"]), np.sort(FLUXES), rtol=1e-3)
    with pytest.raises(SystemExit):
        main(f"measure in.fits {name} {name} --overwrite".split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "names its columns"),
        ("u,v\n1,2\n", "no column x"),
        ("x,y\n1,2\nTotal,4\n", "row 2 .* 'Total' for x"),
        ('x,y\n"1,234",2\n', "decimal point"),
        ("ra,dec\n150,200\n", "dec of 200"),
        ("ra,dec\n25:61:00,2\n", "no angle"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(survey, here, text, message):
    (here / "rows.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        survey[0].wavelet.measure("rows.csv", aperture=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "no shapes"), ({"aperture": 0}, "positive"), ({"aperture": 999}, "at most")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        image(np.ones((9, 9))).wavelet.measure({"x": [1], "y": [1]}, **options)


def test_a_measured_noise_model_keeps_its_correlation(rng):
    _, table = lattice(rng, 20, 30)
    noise = image(ndimage.gaussian_filter(rng.normal(size=(600, 600)), 1.2))
    found = noise.wavelet.measure(table, psf=FWHM, sigma=noise.wavelet.measure_noise())
    assert (found.flux / found.flux_error).std() == pytest.approx(1, abs=0.15)


def test_unlisted_sources_nearby_do_not_raise_the_sky(rng):
    places, table = lattice(rng, 20, 30)
    values = stars((600, 600), places + np.array([7, 2]), 300, 0.7) + rng.normal(size=(600, 600))
    found = image(values).wavelet.measure(table, psf=FWHM)
    assert abs(found.flux.mean()) < 0.3 * np.sqrt(4 * np.pi) * 1.5


@pytest.mark.parametrize("level", [0.1, 1, 5])
def test_counts_are_not_taken_for_unlisted_sources(rng, level):
    _, table = lattice(rng, 40, 20)
    found = image(rng.poisson(level, (800, 800))).wavelet.measure(table, psf=FWHM)
    assert abs(found.flux.mean()) < 0.1 * found.flux.std()
