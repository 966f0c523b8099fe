"""The default deconvolution finds out what kind of object it has, and adapts."""

import numpy as np
import pytest
from helpers import image, moffat, snr
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from xwave.deconvolution.sharpness import Survey, narrowed
from xwave.psf.mending import resampled
from xwave.psf.shape import width


def stars(rng, width, shape=(160, 160), density=0.03):
    fluxes = 10 ** rng.uniform(1.5, 3, shape) * (rng.random(shape) < density)
    return ndimage.gaussian_filter(fluxes, width, mode="wrap")


def observed(truth, rng, correlation=0):
    blurred = ndimage.convolve(truth, moffat(), mode="wrap")
    noise = ndimage.gaussian_filter(rng.normal(size=truth.shape), correlation, mode="wrap")
    return (blurred + 0.1 * blurred.std() * noise / noise.std()).astype("f4")


def traits(data):
    return Survey(moffat()).traits(np.nan_to_num(data, nan=np.median(data[0])), np.isfinite(data))


def best_richardson_lucy(truth, data):
    impulse = np.eye(1, truth.size).reshape(truth.shape)
    transfer = fft.rfft2(ndimage.convolve(impulse, moffat(), mode="wrap"))
    estimate, scores = np.ones_like(truth), []
    for _ in range(500):
        ratio = np.maximum(data, 0) / (fft.irfft2(fft.rfft2(estimate) * transfer) + 1e-9)
        estimate = estimate * fft.irfft2(fft.rfft2(ratio) * transfer.conj())
        scores.append(snr(truth, estimate))
    return max(scores)


@pytest.mark.parametrize("width", [0, 0.8, 1.5])
def test_the_width_of_the_stars_is_found(rng, width):
    finest, starry, excess = traits(observed(stars(rng, width), rng))
    assert finest == pytest.approx(width, abs=0.1 if width else 0.35)
    assert (starry, excess) == (1, 0)


def test_a_psf_that_is_too_wide_is_narrowed_to_the_stars(rng):
    data, too_wide = observed(stars(rng, 0), rng), resampled(moffat(), [0.8, 0.8])
    excess = Survey(too_wide).traits(data, np.isfinite(data)).excess
    assert width(narrowed(too_wide, excess)) == pytest.approx(width(moffat()), rel=0.05)


def test_what_is_no_star_field(rng):
    clouds = sum(s * ndimage.gaussian_filter(rng.normal(size=(160, 160)), s) for s in (1, 2, 4, 8))
    others = [
        observed(np.exp(3 * clouds), rng),
        observed(rng.normal(size=(160, 160)), rng),  # the spectrum of points, but no skew
        observed(stars(rng, 1), rng, correlation=0.7),
        np.zeros((160, 160)),
        np.full((160, 160), np.nan),
    ]
    starry = [traits(each).starry for each in others]
    assert starry[0] < 0.2  # its peaks are a little like points among wide sources
    assert starry[1:] == [0] * 4


def test_the_traits_ignore_gaps_and_units(rng):
    data = observed(stars(rng, 1), rng)
    data[20:70, 100:140] = np.nan
    assert_allclose(traits(data), (1, 1, 0), atol=0.1)
    assert_allclose(traits(1e-15 * data), traits(data))


@pytest.mark.parametrize("width", [0, 0.7, 1.5])
def test_beats_richardson_lucy_at_its_best(rng, width):
    truth = stars(rng, width)
    data = observed(truth, rng)
    result = image(data).wavelet.deconvolve(moffat(), boundary="wrap")
    assert snr(truth, result) > best_richardson_lucy(truth, data) + 1


def test_a_crowded_field_less_its_median(rng):
    truth = stars(rng, 1)
    data = observed(truth, rng)
    plain, sky = image(data).wavelet.deconvolve(moffat()), np.median(data)
    result = image(data - sky).wavelet.deconvolve(moffat()) + sky
    assert snr(truth, result) > snr(truth, plain) - 1
    assert float(result.sum()) == pytest.approx(truth.sum(), rel=0.01)


def test_a_point_gets_sharper_than_the_stars_round_it(rng):
    truth = stars(rng, 1.5, density=0.01)
    truth[80, 80] += 600
    result = image(observed(truth, rng)).wavelet.deconvolve(moffat())
    assert result[80, 80] > 2 * 600 / (2 * np.pi * 1.5**2)


@pytest.mark.parametrize("width", [0, 1])
def test_no_seams(rng, no_compute, width):
    data = observed(stars(rng, width, (64, 800)), rng)
    with no_compute():
        lazy = image(data, 400).wavelet.deconvolve(moffat())
    whole = image(data).wavelet.deconvolve(moffat())
    assert_allclose(lazy, whole, atol=3e-4 * float(whole.max()))


@pytest.mark.parametrize("correlation", [0.7, 1.2])
def test_correlated_noise_that_crowding_hides_is_not_amplified(rng, correlation):
    truth = stars(rng, 1)
    data = image(observed(truth, rng, correlation))
    measured, white = (data.wavelet.deconvolve(moffat(), noise=n) for n in ("auto", "gaussian"))
    assert snr(truth, measured) > max(snr(truth, white) - 0.5, snr(truth, data) + 5)
