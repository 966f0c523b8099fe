"""A peak in the result is a source in the data. The noise has σ = 1, on a sky of 100."""

import numpy as np
import pytest
from helpers import image
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import xwave

each_method = pytest.mark.parametrize("method", ["landweber", "richardson_lucy"])
PLACES = np.array([(28 + 52 * (i // 3) + i, 30 + 50 * (i % 3) - i) for i in range(9)])


def moffat(core=4.0, stretch=1.0):
    y, x = np.ogrid[-20:21, -20:21]
    psf = (1 + (x * x * stretch + y * y / stretch) / core**2) ** -2.5
    return psf / psf.sum()


def points(fluxes):
    truth = np.zeros((160, 160))
    truth[tuple(PLACES[: len(fluxes)].T)] = fluxes
    return truth


def observed(truth, psf, rng):
    blurred = signal.fftconvolve(np.pad(truth, len(psf) // 2, "reflect"), psf, "valid")
    return image((blurred + rng.normal(100, 1, truth.shape)).astype("f4"))


def peaks(result, least=105):
    values = np.asarray(result)
    return np.argwhere((values == ndimage.maximum_filter(values, 3)) & (values > least))


@each_method
@pytest.mark.parametrize("true", [moffat(3.8), moffat(4.2), moffat(4, 1.05)], ids=range(3))
def test_a_noisy_psf_that_is_slightly_wrong(rng, method, true):
    fluxes, given = np.geomspace(500, 1e5, 9), moffat() + rng.normal(0, 1e-5, (41, 41))
    result = observed(points(fluxes), true, rng).wavelet.deconvolve(given, method=method)
    assert_array_equal(peaks(result), PLACES)
    sums = ndimage.uniform_filter(result.values - 100, 21)[tuple(PLACES.T)] * 21**2
    assert_allclose(sums, fluxes, rtol=0.05, atol=100)


@each_method
def test_noise_comes_out_flat(rng, method):
    result = observed(points([]), moffat(), rng).wavelet.deconvolve(4.0, method=method)
    assert float(result.std()) < 0.15
    assert float(abs(result - 100).max()) < 3


@each_method
def test_a_range_of_ten_million(rng, method):
    psf = np.outer(*[signal.windows.gaussian(25, 1.6)] * 2)
    fluxes = np.array([300] * 8 + [1e7 * psf.sum()])
    result = observed(points(fluxes), psf / psf.sum(), rng).wavelet.deconvolve(psf, method=method)
    assert_array_equal(peaks(result), PLACES)
    assert result.values[tuple(PLACES.T)].min() > 100 + 2 * 300 / psf.sum()


def test_a_galaxy_among_stars_stays_one(rng):
    galaxy = np.zeros((160, 160))
    galaxy[135, 100] = 8000
    truth = points(np.geomspace(1e3, 3e4, 6)) + ndimage.gaussian_filter(galaxy, (1.5, 4))
    found = peaks(observed(truth, moffat(), rng).wavelet.deconvolve(moffat()))
    assert_allclose(found, [*PLACES[:6], (135, 100)], atol=1)


def test_a_double_that_the_data_shows_as_one_is_parted(rng):
    truth = points([2e4] * 6)
    truth[135, [98, 102]] = 3e4, 1e4
    data = observed(truth, moffat(), rng)
    assert len(peaks(data, 150)) == 7
    found = peaks(data.wavelet.deconvolve(moffat()))
    assert_array_equal(found, [*PLACES[:6], (135, 98), (135, 102)])


def test_negative_samples_of_the_psf_do_not_upset_richardson_lucy(rng):
    psf = moffat() + rng.normal(0, 3e-5, (41, 41))
    data = observed(points(np.geomspace(1e3, 1e6, 9)), psf / psf.sum(), rng)
    result = data.wavelet.deconvolve(psf, method="richardson_lucy")
    assert {*map(tuple, peaks(result, 150))} == {*map(tuple, PLACES)}


@pytest.mark.parametrize(("resolution", "fwhm"), [(2.5, (2.5, 2.5)), ({"x": 3, "y": 2}, (2, 3))])
def test_points_come_out_at_the_resolution_asked_for(rng, resolution, fwhm):
    truth = points([3e4] * 9)
    result = observed(truth, moffat(), rng).wavelet.deconvolve(moffat(), resolution=resolution)
    expected = ndimage.gaussian_filter(truth, np.divide(fwhm, 2.3548))
    assert_allclose(result - 100, expected, atol=0.05 * expected.max())


@pytest.mark.parametrize("resolution", [0, -1, np.nan, [1, 2, 3], {"x": 2}, 1e6])
def test_a_bad_resolution(resolution):
    with pytest.raises(ValueError, match="resolution"):
        image(np.ones((40, 40))).wavelet.deconvolve(3, resolution=resolution)


@each_method
def test_a_survey_frame_with_its_own_psf(real, method):
    fits = pytest.importorskip("astropy.io.fits")
    frame = xwave.open_dataarray(real("decam_z.fits"))
    psf = fits.getdata(real("decam_z_psfex.fits"))["psf_mask"][0, 0]
    found = peaks(
        frame.wavelet.deconvolve(psf, method=method), frame.compute().median().item() + 5 * 28.7
    )
    for star in [(20, 78), (28, 127), (27, 179)]:
        assert (np.hypot(*(found - star).T) < 20).sum() == 1
