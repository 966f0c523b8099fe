"""PSFs given by their width, and PSFs that are off their centre."""

import numpy as np
import pytest
from helpers import image
from numpy.testing import assert_allclose
from scipy import ndimage

FWHM = 2.354820045


def gaussian(side, centre, widths=(1.5, 1.5)):
    return np.outer(*(np.exp(-(((np.arange(side) - centre) / s) ** 2) / 2) for s in widths))


@pytest.fixture
def star(rng):
    return image(100 * gaussian(48, 24, (2, 2)) + rng.normal(0, 0.05, (48, 48)))


@pytest.mark.parametrize(
    ("psf", "widths"),
    [
        (1.5 * FWHM, (1.5, 1.5)),
        ([FWHM, 1.5 * FWHM], (1, 1.5)),
        ({"x": FWHM, "y": 1.5 * FWHM}, (1.5, 1)),
    ],
)
def test_a_fwhm_stands_for_its_gaussian(star, psf, widths):
    expected = star.wavelet.deconvolve(gaussian(21, 10, widths), iterations=20)
    assert_allclose(star.wavelet.deconvolve(psf, iterations=20), expected, atol=0.1)


@pytest.mark.parametrize("psf", [0, -2, np.nan, 1e9, {"x": 2}])
def test_bad_widths(star, psf):
    with pytest.raises(ValueError, match="FWHM"):
        star.wavelet.deconvolve(psf)


@pytest.mark.parametrize(("side", "centre"), [(16, 7.5), (15, 7.3), (15, 4.6)])
def test_a_fraction_of_a_pixel(star, side, centre):
    with pytest.warns(UserWarning, match="centroid"):
        star.wavelet.deconvolve(gaussian(side, centre), iterations=1)
    sharp = star.wavelet.deconvolve(gaussian(side, centre), recentre=True, iterations=20)
    assert_allclose(ndimage.center_of_mass(sharp.values[16:33, 16:33]), 8, atol=0.03)
