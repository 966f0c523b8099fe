"""What real frames have and the synthetic sky lacks."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from helpers import image, sky_header
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, spatial

import xwave
from xwave.cli import main

Y, X = np.mgrid[:300, :300]
CENTRES = [(x + 0.3, y - 0.2) for y in (50, 150, 250) for x in (50, 150, 250)]


def nine(profile):
    return sum(profile(X - x, Y - y) for x, y in CENTRES)


def bell(width):
    return lambda x, y: np.exp(-(x * x + y * y) / (2 * width**2))


def moffat(x, y):
    return (1 + (x * x + y * y) / 9) ** -2.5


def detect(values, rng, **options):
    return image((values + rng.normal(size=values.shape)).astype("f4")).wavelet.detect(**options)


def at_centres(table):
    distance, index = spatial.KDTree(table[["x", "y"]]).query(CENTRES)
    assert distance.max() < 1
    assert len(table) <= 10
    return table.iloc[index]


@pytest.mark.parametrize("peak", [1e5, 1e7])
@pytest.mark.parametrize("spikes", [0, 1e-3])
def test_a_saturated_star_is_one_flagged_row(rng, peak, spikes):
    def star(x, y):
        return moffat(x, y) + spikes * (bell(1)(x, 0) + bell(1)(0, y)) / (1 + (x * x + y * y) / 50)

    rows = at_centres(detect(np.minimum(peak * nine(star), 2e4), rng))
    assert (rows["flags"] & 8).all()


@pytest.mark.parametrize(("radius", "width"), [(1.5, 2), (3, 2), (5, 2), (9, 4)])
def test_a_masked_core_is_one_row_with_its_flux(rng, radius, width):
    masked = nine(lambda x, y: np.hypot(x + 0.3, y - 0.2) <= radius) > 0
    rows = at_centres(detect(np.where(masked, np.nan, 3e3 * nine(bell(width))), rng))
    assert_allclose(rows.flux, 3e3 * 2 * np.pi * width**2, rtol=0.05)
    assert (rows["flags"] & 2).all()


@pytest.mark.parametrize("kind", ["holes", "rim", "border", "hot pixels", "columns"])
def test_defects_are_no_sources(rng, kind):
    sky = rng.normal(size=X.shape)
    inside = (abs(0.94 * X + 0.34 * Y - 190) < 100) & (abs(0.94 * Y - 0.34 * X - 90) < 100)
    values = {
        "holes": sky - 500 * nine(bell(1.5)),
        "rim": sky * np.where(X < 64, 2, 1),
        "border": (100 + sky) * inside,
        "hot pixels": sky + (rng.random(X.shape) < 1e-3) * 10 ** rng.uniform(1, 4, X.shape),
        "columns": sky + 30 * (X == 100) - 40 * (X == 200),
    }[kind]
    assert len(image(values).wavelet.detect()) <= 2


def test_undersampled_stars_are_found_and_hot_pixels_on_request(rng):
    at_centres(detect(30 * nine(bell(1.3 / 2.355)), rng))
    at_centres(detect(30.0 * nine(lambda x, y: np.hypot(x, y) < 0.5), rng, first_scale=1))


def test_bright_stars_neither_hide_faint_ones_nor_swell_their_errors(rng):
    faint, bright = 4 * nine(bell(1.5)), np.zeros(X.shape)
    np.add.at(bright, tuple(rng.integers(0, 300, (2, 200))), 10 ** rng.uniform(2.5, 4.5, 200))
    bright = ndimage.gaussian_filter(bright * (nine(bell(8)) < 0.1), 1.5)
    alone, crowded = at_centres(detect(faint, rng)), detect(faint + bright, rng)
    distance, index = spatial.KDTree(crowded[["x", "y"]]).query(CENTRES)
    assert distance.max() < 1
    assert crowded.flux_error[index].median() == pytest.approx(alone.flux_error.median(), rel=0.25)


@pytest.mark.parametrize(
    ("profile", "within"),
    [
        (moffat, 0.02),
        (lambda x, y: np.exp(-np.hypot(x, 1.5 * y) / 4), 0.02),
        (lambda x, y: np.exp(-7.67 * ((1 + x * x + y * y) / 25) ** 0.125), 0.1),
    ],
)
def test_flux_is_the_total(rng, profile, within):
    light = nine(profile)
    light *= 3 * 1000 / np.linalg.norm(light)
    assert at_centres(detect(light + 100, rng)).flux.median() == pytest.approx(
        light.sum() / 9, rel=within
    )


@pytest.mark.parametrize(("offset", "flux", "width"), [(14, 3e3, 1), (12, 2e4, 3), (15, 1e4, 3)])
def test_a_knot_does_not_claim_the_light_of_a_galaxy_that_fills_the_frame(rng, offset, flux, width):
    x, y = X[:200, :200] - 100, Y[:200, :200] - 100
    disc = ndimage.gaussian_filter(450 * np.exp(-np.hypot(x, y) / 6), 1.2)
    galaxy, knot = disc + 420 * bell(1.5)(x, y), bell(width)(x - offset, y)
    rows = detect(galaxy + flux * knot / knot.sum(), rng).sort_values("x")
    assert len(rows) == 2
    assert rows.flux.iloc[0] == pytest.approx(galaxy.sum(), rel=0.05)
    assert 0.8 * flux < rows.flux.iloc[1] < 1.5 * flux
    assert rows.background.iloc[1] > 5


def test_faint_stars_get_the_wings_of_bright_ones(rng):
    star = moffat(*np.ogrid[-20:20, -20:20])
    rows = detect(np.kron(np.repeat([[600], [8]], [2, 8], 0) * np.ones(10), star), rng)
    assert rows.flux[rows.y > 80].median() == pytest.approx(8 * star.sum(), rel=0.07)


def test_peaks_backgrounds_apertures_and_errors(rng):
    star = 20 * bell(2)(*np.ogrid[-20:20, -20:20])
    rows = detect(np.tile(star, (14, 14)) + 50, rng, aperture=3).nlargest(196, "flux")
    assert rows.background.median() == pytest.approx(50, abs=0.1)
    assert rows.peak.median() == pytest.approx(20, rel=0.05)
    assert rows.flux_aperture.mean() == pytest.approx(star.sum() * (1 - np.exp(-9 / 8)), rel=0.03)
    for name in ("x", "y", "flux", "flux_aperture"):
        scatter = (rows[name] % 40 if len(name) == 1 else rows[name]).std()
        assert scatter == pytest.approx(rows[f"{name}_error"].mean(), rel=0.2)


@pytest.mark.parametrize("aips", [False, True])
def test_flux_in_jansky_is_a_point_source_s_peak(rng, tmp_path, aips):
    header, fwhm = sky_header(), 2.355 * 2
    header.update(BUNIT="JY/BEAM", CDELT2=1e-3)
    if aips:
        header.add_history(f"AIPS   CLEAN BMAJ=  {fwhm / 1e3:.4E} BMIN=  {fwhm / 1e3:.4E} BPA= 0")
    else:
        header.update(BMAJ=fwhm / 1e3, BMIN=fwhm / 1e3)
    fits.writeto(tmp_path / "a.fits", 500 * nine(bell(2)) + rng.normal(size=X.shape), header)
    rows = at_centres(xwave.open_dataarray(tmp_path / "a.fits").wavelet.detect())
    assert_allclose(rows.flux_jy, 500, rtol=0.01)


def test_an_eddy_on_longitude_0_is_one_row(rng):
    values = np.roll(30 * bell(3)(X - 150, Y - 80), 149, 1) + rng.normal(size=X.shape)
    for chunks in (None, 150):
        wavelet, wrapped = image(values, chunks).wavelet, {"boundary": {"x": "wrap"}}
        rows = wavelet.detect(**wrapped, k=6)
        assert_allclose(rows[["x", "y", "flags"]], [[299, 80, 0]], atol=0.3)
        assert_array_equal(wavelet.segment(**wrapped, k=6)[80, [0, -1]], [rows.id[0]] * 2)


def test_a_halo_that_wraps_finds_the_same_rows():
    sky, options = xwave.datasets.sky((80, 900), noise=0.3).image, {"boundary": "wrap", "scales": 3}
    rows = sky.compute().wavelet.detect(**options)
    assert len(rows) > 15
    pd.testing.assert_frame_equal(sky.chunk(300).wavelet.detect(**options), rows, check_exact=True)


def test_segments_are_lazy_seamless_and_hold_the_ids(no_compute):
    sky = xwave.datasets.sky((150, 1500), seed=3, noise=0.3).image.values
    sky = np.stack([sky, sky[::-1]])
    sky[0, 40:60, 700:800] = np.nan
    with no_compute():
        lazy = image(sky, (1, 150, 700)).wavelet.segment(scales=3)
    labels, rows = image(sky).wavelet.segment(scales=3), image(sky).wavelet.detect(scales=3)
    assert_array_equal(lazy, labels)
    assert rows.id.is_unique
    assert set(np.unique(labels)) == {0, *rows.id}
    assert not labels.values[np.isnan(sky)].any()
    at = [rows["batch_z" if "batch_z" in rows else "z"], rows.y.clip(0, 149), rows.x.clip(0, 1499)]
    assert (labels.values[tuple(np.rint(at).astype(int))] == rows.id).mean() > 0.97


@pytest.mark.parametrize("widths", [(1.5, 1.5, 1.5), (3.6, 1.2, 1.2), (0.8, 2.4, 2.4)])
def test_spots_in_a_stack(rng, widths):
    at = np.c_[rng.uniform(12, 24, 15), 15.3 + 28 * np.mgrid[:3, :5].reshape(2, -1).T]
    grid = np.ogrid[:36, :90, :140]
    spots = sum(
        np.exp(-sum(((g - c) / w) ** 2 for g, c, w in zip(grid, a, widths)) / 2) for a in at
    )
    values, dims = (30 * spots + rng.normal(size=spots.shape)).astype("f4"), ["z", "y", "x"]
    rows = image(values).wavelet.detect(dims=dims, k=5.5)
    assert len(rows) == 15
    assert spatial.KDTree(rows[dims]).query(at)[0].max() < 0.3
    assert_allclose(rows[[f"{dim}_width" for dim in dims]].median(), widths, rtol=0.05)
    assert rows.flux.median() == pytest.approx(2 * spots.sum(), rel=0.03)
    chunked = image(values, (20, 90, 70)).wavelet.detect(dims=dims, k=5.5)
    pd.testing.assert_frame_equal(chunked, rows, check_exact=True)


@pytest.mark.parametrize("long_axis", range(3))
def test_a_cube_s_seams(rng, long_axis):
    """The halo is 145, so each block sees at most four fifths of the cube."""
    along = np.r_[20:540:20] - 0.5  # some lie on the seams
    z, y, x = np.ogrid[:560, :24, :24]
    spots = sum(np.exp(-((z - at) ** 2 + (y - 11) ** 2 + (x - 12) ** 2) / 4.5) for at in along)
    values = np.moveaxis(30 * spots + rng.normal(size=spots.shape), 0, long_axis).astype("f4")
    whole, chunked = (image(values, chunks).wavelet for chunks in (None, 140))
    options = {"dims": ["z", "y", "x"], "k": 5.5, "scales": 2}
    rows = whole.detect(**options)
    assert len(rows) == len(along)
    pd.testing.assert_frame_equal(chunked.detect(**options), rows, check_exact=True)
    assert_array_equal(chunked.segment(**options), whole.segment(**options))


@pytest.mark.parametrize("name", ["labels.zarr", "labels.fits", "labels.tif"])
def test_the_command_saves_segments(rng, here, name):
    np.save("in.npy", 30 * nine(bell(2)) + rng.normal(size=X.shape))
    main(f"detect in.npy rows.csv --segments {name} --aperture 4 -k 6".split())
    rows, labels = at_centres(pd.read_csv("rows.csv")), xwave.open_dataarray(name)
    assert_array_equal(labels.values[50::100, 50::100].ravel(), rows.id)
    assert "flux_aperture" in rows
    for clash in ("in.npy", "other.fits"):
        with pytest.raises(SystemExit):
            main(f"detect in.npy other.fits --segments {clash} --overwrite".split())


def test_a_crowded_infrared_field(real):
    field = xwave.open_dataarray(real("gc_2mass_j.fits"))
    assert len(field.wavelet.detect()) > 5000
    assert len((-field).wavelet.detect()) < 20


@pytest.mark.parametrize(("width", "correlation"), [(3, 0), (8, 0), (6, 1)])
def test_a_noisy_strip_too_thin_for_the_map_gives_few_rows(rng, width, correlation):
    y, x = np.mgrid[:256, :256]
    noise = ndimage.gaussian_filter(rng.normal(size=x.shape), correlation)
    level = np.where((x < width) | (np.abs(y - 0.4 * x - 60) < width / 2), 6, 1)
    star = 150 * np.exp(-((x - 100) ** 2 + (y - 100) ** 2) / 4.5)
    found = image(star + level * noise / noise.std()).wavelet.detect()
    assert len(found) <= 6
    assert np.hypot(found.x - 100, found.y - 100).min() < 0.5


def test_a_bright_source_without_wings_does_not_get_those_of_the_stars(rng):
    places = np.ogrid[-20:20, -20:20]
    light = np.tile(300 * moffat(*places), (4, 4))
    light[:40, :40] = 300 * bell(1.5)(*places)
    rows = detect(light, rng).nlargest(16, "flux")
    assert rows.flux.min() == pytest.approx(300 * 2 * np.pi * 1.5**2, rel=0.02)
    assert rows.flux.median() == pytest.approx(light[40:80, :40].sum(), rel=0.05)


@pytest.mark.parametrize(
    ("disc", "nucleus", "scale", "arms"), [(3, 800, 12, 0), (20, 800, 16, 0.6)]
)
def test_a_bulge_has_the_flux_of_its_disc(rng, disc, nucleus, scale, arms):
    r, angle = np.hypot(X - 150, (Y - 150) / 0.8), np.arctan2(Y - 150, X - 150)
    spiral = disc * np.exp(-r / scale) * (1 + arms * np.cos(2 * angle - 6 * np.log(r + 3)))
    light = ndimage.gaussian_filter(spiral + nucleus * np.exp(-r / 1.5), 1.2)
    rows = detect(light, rng, k=5.5)
    assert list(rows.flux) == pytest.approx([light.sum()], rel=0.15)


def test_a_core_of_zeros_is_a_gap(rng):
    light = 100 + 1e5 * nine(moffat) + rng.normal(size=X.shape)
    rows = at_centres(image(np.where(light > 2e4, 0, light)).wavelet.detect())
    assert (rows["flags"] & 2).all()


def test_errors_of_galaxies_of_all_kinds_match_their_scatter(rng):
    y, x = np.ogrid[-50:50, -50:50]

    def galaxy():
        r = np.hypot(x - rng.random(), (y - rng.random()) / rng.uniform(0.5, 1))
        power = rng.uniform(0.5, 1)
        light = np.exp(-(2 / power - 1 / 3) * (r / rng.uniform(2, 6)) ** power)
        light = ndimage.gaussian_filter(light, 1.3)
        return light * 10 ** rng.uniform(2.2, 3) / np.linalg.norm(light)

    stamps = [[galaxy() for _ in range(10)] for _ in range(10)]
    rows = detect(np.block(stamps), rng).nlargest(100, "flux")
    true = np.sum(stamps, axis=(2, 3))[(rows.y // 100).astype(int), (rows.x // 100).astype(int)]
    assert np.quantile(np.abs(rows.flux / true - 1), 0.9) < 0.08
    low, high = np.percentile((rows.flux - true) / rows.flux_error, [16, 84])
    assert (high - low) / 2 == pytest.approx(1, abs=0.25)
