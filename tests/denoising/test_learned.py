"""The default denoiser's last stage."""

import numpy as np
import pytest
from helpers import image, snr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from xwave.denoising import learned
from xwave.denoising.framelets import Levels

WHITE = Levels(np.ones((1, 1), "f4"), False, lambda j, filters: 1.0)


def stars(rng, side=160):
    points = np.zeros((side, side))
    points[tuple(rng.integers(0, side, (2, 80)))] = 20 / rng.random(80).clip(0.02)
    return ndimage.gaussian_filter(points, 0.9)


@pytest.fixture
def pair(rng):
    return stars(rng, 70).astype("f4"), rng.standard_normal((70, 70), "f4")


@pytest.mark.parametrize("width", [0, 0.6, 1])
def test_it_gains_a_decibel_on_stars_and_keeps_their_flux(rng, monkeypatch, width):
    truth, noise = stars(rng), ndimage.gaussian_filter(rng.normal(size=(160, 160)), width)
    noisy = image(truth + noise / noise.std())
    clean = noisy.wavelet.denoise(boundary="wrap")
    monkeypatch.setattr(learned, "applies", lambda ndim, scales: False)
    assert snr(truth, clean) > snr(truth, noisy.wavelet.denoise(boundary="wrap")) + 1
    assert float(clean.sum()) == pytest.approx(float(noisy.sum()), rel=2e-3)


def test_it_makes_no_stars_of_pure_noise(rng):
    clean = image(rng.normal(size=(400, 400))).wavelet.denoise(sigma=1)
    assert clean.std() < 0.04
    assert np.abs(clean)[8:-8, 8:-8].max() < 1


def test_the_compiled_sum_is_the_formula(rng):
    measures, terms = rng.standard_normal((18, 700), "f4"), learned.weights()[0]
    o, e = terms[:, :10] @ measures[:10], terms[:, 10:18] @ measures[10:] + terms[:, 18:19]
    total = np.empty(700, "f4")
    learned._sum_terms(measures, terms.astype("f4"), total)
    assert_allclose(total, terms[:, -1] @ ((e + o).clip(0) - (e - o).clip(0)), atol=1e-4)


@pytest.mark.parametrize("change", [np.negative, np.transpose, np.flipud])
def test_it_has_no_preferred_sign_or_direction(pair, change):
    changed = learned.correction(*map(change, pair), WHITE)
    assert_allclose(changed, change(learned.correction(*pair, WHITE)), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_do_not_matter(pair, unit):
    noise = WHITE._replace(sigma=unit * WHITE.sigma)
    scaled = learned.correction(*(unit * each for each in pair), noise)
    assert_allclose(scaled / unit, learned.correction(*pair, WHITE), atol=1e-4)


def test_it_is_bounded_beside_any_star(pair):
    assert np.abs(learned.correction(1e9 * pair[0], pair[1], WHITE)).max() < 10


@pytest.mark.parametrize("correlation", [(0, 4, 4), (0, 0, 1.4)])
def test_it_leaves_noise_alone_that_it_was_not_fitted_to(pair, correlation):
    noise = learned.of_correlation(WHITE.sigma, np.array(correlation))
    assert_array_equal(learned.correction(*pair, noise), 0)
