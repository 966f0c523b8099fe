"""What a survey's catalogue needs: sizes, parents, named flags, a given PSF, and hard places."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from helpers import image, moffat
from numpy.testing import assert_allclose
from scipy import ndimage, spatial

import xwave
from xwave import Flag
from xwave.cli import main
from xwave.detection import settings

Y, X = np.mgrid[:256, :256]
R = np.hypot(X - 127.3, Y - 128.4)
LATTICE = 28.0 + 40 * np.mgrid[:6, :6].reshape(2, -1).T


def drawn(profile, places, fluxes):
    stamps = (profile(np.hypot(X - x, Y - y)) for x, y in places)
    return sum(f * s / s.sum() for s, f in zip(stamps, np.broadcast_to(fluxes, len(places))))


def bell(width):
    return lambda r: np.exp(-((r / width) ** 2) / 2)


def winged(r):
    return (1 + r * r / 9) ** -2.5


def detect(light, rng, **options):
    return image((light + rng.normal(size=light.shape)).astype("f4")).wavelet.detect(**options)


def nearest(rows, places, within=1.5):
    distance, index = spatial.KDTree(rows[["x", "y"]]).query(places)
    assert distance.max() < within
    return rows.iloc[index]


def test_every_bit_has_a_name():
    assert [flag.value for flag in Flag] == [1, 2, 4, 8, 16, 32, 64]


@pytest.mark.parametrize("axis_ratio", [1, 0.6])
@pytest.mark.parametrize(("index", "radius"), [(0.5, 1.5), (1, 4), (1, 10), (4, 4), (4, 8)])
def test_half_light_radii(rng, index, radius, axis_ratio):
    r = np.hypot(X - 127.3, (Y - 128.4) / axis_ratio)
    light = ndimage.gaussian_filter(np.exp(-(2 * index - 1 / 3) * (r / radius) ** (1 / index)), 1.2)
    light *= 2000 * radius**2 / light.sum()
    half = np.sort(R, None)[
        np.searchsorted(light.flat[np.argsort(R, None)].cumsum(), light.sum() / 2)
    ]
    (row,) = nearest(detect(light, rng), [[127.3, 128.4]]).itertuples()
    assert row.half_light_radius == pytest.approx(half, rel=0.15)
    assert not row.flags & Flag.TOO_LARGE


def test_the_half_light_radius_of_bright_and_faint_stars(rng):
    rows = nearest(detect(drawn(winged, LATTICE, np.geomspace(300, 3e4, 36)), rng), LATTICE)
    assert_allclose(rows.half_light_radius[6:], 3 * (2 ** (2 / 3) - 1) ** 0.5, rtol=0.15)


@pytest.mark.parametrize("offset", [4, 7, 12, 25])
def test_a_star_on_a_glow_has_its_own_flux_and_names_it(rng, offset):
    places = [[127.3, 128.4], [127.3 + 0.6 * offset, 128.4 - 0.8 * offset], [20, 30]]
    rows = detect(100 * bell(20)(R) + drawn(bell(1.5), places[1:], 420), rng, k=5.5)
    glow, star, alone = nearest(rows, places, 2).itertuples()
    assert len(rows) == 3
    assert star.flux == pytest.approx(420, rel=0.2)
    assert (glow.parent, star.parent, alone.parent) == (0, glow.id, 0)


@pytest.mark.parametrize("significance", [12, 40, 150])
def test_counts_on_a_slanted_ridge(rng, significance):
    def ridge(x, y):
        return 1 + 40 * bell(7)(0.9 * (y - 128) - 0.44 * (x - 128))

    x = np.arange(24.0, 240, 22)
    places = np.c_[x, 128 + 0.49 * (x - 128) + rng.uniform(-6, 6, len(x))]
    fluxes = significance * np.sqrt(9 * np.pi * ridge(*places.T))
    counts = rng.poisson(ridge(X, Y) + drawn(bell(1.5), places, fluxes))
    rows = image(counts).wavelet.detect(noise="poisson")
    distance, index = spatial.KDTree(rows[["x", "y"]]).query(places)
    assert (
        (distance < 1.5) & (np.abs(np.log(rows.flux.to_numpy()[index] / fluxes)) < 0.5)
    ).mean() >= 0.9
    assert (rows.a < 4).sum() <= len(places) + 1


@pytest.mark.parametrize("offset", [0, 4, 7])
def test_counts_on_a_ridge_s_crest_and_on_its_flank(rng, offset):
    places = np.c_[np.arange(28.0, 240, 25), 128 + offset * (-1) ** np.arange(9)]
    flux = 14 * np.sqrt(9 * np.pi * (1 + 40 * bell(7)(offset)))
    counts = rng.poisson(1 + 40 * bell(7)(Y - 128) + drawn(bell(1.5), places, flux))
    rows = nearest(image(counts).wavelet.detect(noise="poisson"), places, 2)
    assert rows.flux.median() == pytest.approx(flux, rel=0.2)


def test_in_a_texture_wide_rows_lose_significance_and_spots_keep_it(rng, monkeypatch):
    """The calm surroundings set the thresholds, and so would overrate the texture's own blobs."""
    noise = rng.normal(size=(3, 512, 512))
    texture = 25 * ndimage.gaussian_filter(noise[0], 2) + 90 * ndimage.gaussian_filter(noise[1], 5)
    places, points = rng.integers(10, (502, 190), (150, 2)), np.zeros(texture.shape)
    points[places[:, 1], places[:, 0]] = 300
    tissue = image(
        ndimage.gaussian_filter(points, 1.2) + (np.arange(512) < 200)[:, None] * texture + noise[2]
    )
    rows = tissue.wavelet.detect()
    monkeypatch.setattr(settings, "FEWEST_OF_A_SIZE", 10**9)
    ratios = rows.significance / tissue.wavelet.detect().significance
    assert ratios[rows.b > 2.5].median() < 0.8
    assert ratios[spatial.KDTree(places).query(rows[["x", "y"]])[0] < 1].median() == 1
    assert ratios.max() == 1


def test_a_galaxy_too_large_for_the_scales_is_flagged(rng):
    (row,) = nearest(
        detect(20 * np.exp(-R / 50) + 30 * bell(5)(R), rng), [[127, 128]], 3
    ).itertuples()
    assert row.flags & Flag.TOO_LARGE


def test_a_real_galaxy_that_fills_its_frame(real):
    rows = xwave.open_dataarray(real("ngc2997.fits")).wavelet.detect()
    (galaxy,) = rows[rows["flags"] & Flag.TOO_LARGE > 0].itertuples()
    assert np.hypot(galaxy.x - 127, galaxy.y - 127) < 3
    assert (rows.parent == galaxy.id).sum() > 30


@pytest.mark.parametrize("radius", [5, 10])
def test_defocused_stars(rng, radius):
    places = 45.3 + 83 * np.mgrid[:3, :3].reshape(2, -1).T
    light = ndimage.gaussian_filter(
        drawn(lambda r: abs(r - radius) < 0.45 * radius, places, 400 * radius), 1.2
    )
    rows = detect(light, rng, k=5.5)
    assert len(rows) == 9
    assert_allclose(nearest(rows, places).flux, 400 * radius, rtol=0.15)


def test_stars_under_gaps_in_the_noise_map(rng):
    rms = np.where(drawn(lambda r: r < 1.5, LATTICE, 1) > 0, np.nan, 1)
    rows = nearest(detect(drawn(bell(1.6), LATTICE, 2000), rng, sigma=rms), LATTICE)
    assert_allclose(rows.flux, 2000, rtol=0.1)


@pytest.mark.parametrize("options", [{}, {"sigma": 1}, {"psf": 5.9}])
def test_warm_pixels_and_cosmic_rays_are_left_out_or_flagged(rng, options):
    light = drawn(bell(2.5), LATTICE, np.geomspace(150, 6000, 36))
    light.flat[rng.choice(light.size, 300)] += np.geomspace(3, 20, 300)
    for y in range(47, 220, 40):
        light[y, 45:52] += 60
        light[y : y + 2, 128:130] += [[150, 60], [40, 20]]
    rows = detect(light, rng, **options)
    sources = rows[rows["flags"] & Flag.SHARP == 0]
    assert len(sources) <= len(nearest(sources, LATTICE, 3)) + 2


def test_undersampled_stars_among_galaxies_are_not_flagged(rng):
    light = drawn(bell(0.55), LATTICE, 300) + drawn(bell(2), LATTICE[::5] + 20, 2000)
    assert not (detect(light, rng)["flags"] & Flag.SHARP).any()


def test_a_faint_galaxy_that_lacks_its_wings_is_flagged(rng):
    galaxies = LATTICE[:5] + 20
    light = drawn(winged, LATTICE, 3e4) + drawn(lambda r: np.exp(-r / 3), galaxies, 500)
    rows = detect(light, rng)
    short = nearest(rows, galaxies).query("flux + 3 * flux_error < 500")
    assert len(short)
    assert (short["flags"] & Flag.POOR_FIT).all()
    assert not (nearest(rows, LATTICE)["flags"] & Flag.POOR_FIT).any()


def test_a_psf_gives_faint_stars_their_flux_with_a_smaller_error(rng):
    places = LATTICE + rng.random(LATTICE.shape)
    noisy = image((drawn(winged, places, 250) + rng.normal(size=X.shape)).astype("f4"))
    told, plain = (nearest(noisy.wavelet.detect(psf=psf), places) for psf in (moffat(25), None))
    assert told.flux.median() == pytest.approx(250, rel=0.03)
    assert told.flux.std() == pytest.approx(told.flux_error.mean(), rel=0.35)
    assert told.flux.std() / told.flux.mean() < plain.flux.std() / plain.flux.mean()


def test_a_psf_fits_close_and_saturated_stars_but_not_galaxies(rng):
    places, fluxes = [[60.2, 60], [67, 62.4], [180.5, 70.1], [120, 180]], [4000, 1500, 1e6, 3e4]
    light = drawn(winged, places[:3], fluxes[:3]) + drawn(lambda r: np.exp(-r / 4), places[3:], 3e4)
    rows = nearest(detect(np.minimum(light, 1e4), rng, psf=moffat(40)), places)
    assert_allclose(rows.flux, fluxes, rtol=0.04)


def test_a_psf_in_a_cube(rng):
    points = np.zeros((30, 50, 50))
    points[[10, 18], [15, 35], [30, 14]] = 3000
    light = ndimage.gaussian_filter(points, (2, 1.2, 1.2))
    rows = detect(light, rng, dims=["z", "y", "x"], psf=[4.71, 2.83, 2.83], k=5.5)
    assert_allclose(rows.flux, [3000, 3000], rtol=0.02)


def test_nothing_new_depends_on_the_chunks(rng):
    light = np.tile(drawn(winged, LATTICE, 900) + 60 * bell(14)(R), (1, 5))[60:190]
    noisy, options = (
        (light + rng.normal(size=light.shape)).astype("f4"),
        {"psf": moffat(), "scales": 4},
    )
    rms = np.where(rng.random(light.shape) < 0.01, np.nan, 1)
    for sigma in (None, rms):
        whole, lazy = (image(noisy, c).wavelet.detect(sigma=sigma, **options) for c in (None, 320))
        assert whole.parent.any()
        pd.testing.assert_frame_equal(lazy, whole, check_exact=True)


def test_a_psf_too_wide_for_the_scales_is_refused():
    with pytest.raises(ValueError, match="too wide for scales=2"):
        image(np.ones((40, 40))).wavelet.detect(psf=20, scales=2)


def test_a_survey_frame_with_its_psf(real, here):
    main(
        ["detect", str(real("decam_z.fits")), "rows.csv", "--psf", str(real("decam_z_psfex.fits"))]
    )
    rows = pd.read_csv("rows.csv")
    sources = rows[rows["flags"] & Flag.SHARP == 0]
    nearest(sources, [(20.4, 14.4), (78.0, 20.3), (178.8, 27.4), (127.2, 28.4), (116.6, 191.2)])
    track = np.argwhere(fits.getdata(real("decam_z_quality.fits")))[:, ::-1]
    assert spatial.distance.cdist(sources[["x", "y"]], track).min() > 2
