"""PSFs given by their width, and those that need mending."""

import numpy as np
import pytest
import xarray as xr
from helpers import image, moffat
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


@pytest.mark.parametrize("level", [0.03, 2, -0.002])
def test_a_pedestal_is_subtracted(star, rng, level):
    psf = gaussian(31, 15) + rng.normal(0, 1e-4, (31, 31))
    with pytest.warns(UserWarning, match="sits on a level"):
        mended = star.wavelet.deconvolve(psf + level, iterations=20)
    assert_allclose(mended, star.wavelet.deconvolve(psf, iterations=20), atol=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "psf", [np.ones((9, 9)), moffat(4), moffat(15), gaussian(7, 3)], ids=range(4)
)
def test_wings_and_boxes_are_no_pedestal(star, psf):
    assert np.isfinite(star.wavelet.deconvolve(psf, iterations=1)).all()


def labelled(values, pixel, units):
    at = pixel * np.arange(len(values))
    return xr.DataArray(values, {dim: (dim, at, {"units": units}) for dim in "yx"}, ["y", "x"])


@pytest.mark.parametrize(("pixel", "units", "finer"), [(50, "nm", 2), (0.04, "um", 2.5)])
def test_other_pixels_are_resampled(star, pixel, units, finer):
    frame, psf = labelled(star.values, 0.1, "um"), gaussian(41, 20, [1.5 * finer] * 2)
    with pytest.warns(UserWarning, match="resampled"):
        mended = frame.wavelet.deconvolve(labelled(psf, pixel, units), iterations=20)
    expected = frame.wavelet.deconvolve(gaussian(21, 10), iterations=20)
    assert_allclose(mended, expected, atol=0.06 * float(expected.max()))


@pytest.mark.parametrize(
    ("pixel", "units", "message"), [(1, "arcsec", "convert"), (9, "um", "same units")]
)
def test_pixels_that_cannot_be_matched(star, pixel, units, message):
    with pytest.raises(ValueError, match=message):
        labelled(star.values, 0.1, "um").wavelet.deconvolve(labelled(gaussian(9, 4), pixel, units))
