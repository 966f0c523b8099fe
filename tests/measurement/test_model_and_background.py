"""What the sources are, and what they stand on."""

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from helpers import cases, examples, image, moffat
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import xwave
from xwave.cli import main

Y, X = np.mgrid[:512, :512]
SKY = 100 + X / 20 + 3 * np.sin(X / 90) * np.cos(Y / 70)


def crowd(rng, psf):
    points = np.zeros(SKY.shape)
    np.add.at(points, tuple(rng.integers(0, 512, (2, 750))), 10 ** rng.uniform(1.3, 3.5, 750))
    return signal.fftconvolve(points, psf, "same")


GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 10), 1.5)


def test_a_long_source_is_drawn_as_its_closed_form():
    table = {"x": [50.3], "y": [40.6], "flux": [700], "a": [4], "b": [2], "theta": [30]}
    y, x = np.mgrid[:80, :100] - np.reshape([40.6, 50.3], (2, 1, 1))
    along, across = x * 0.75**0.5 + y / 2, y * 0.75**0.5 - x / 2
    expected = 700 / (16 * np.pi) * np.exp(-(along**2) / 32 - across**2 / 8)
    assert_allclose(image(np.zeros(x.shape)).wavelet.model(table), expected, atol=1e-4)


def test_a_psf_is_drawn_as_scipy_shifts_it():
    found = image(np.zeros((41, 41))).wavelet.model(
        {"x": [20.3], "y": [19.6], "flux": [5]}, psf=moffat(20)
    )
    assert_allclose(
        found, 5 * ndimage.shift(moffat(20), (-0.4, 0.3), mode="grid-constant"), atol=1e-5
    )


@pytest.mark.parametrize(
    ("psf", "told", "most"),
    [(GAUSSIAN, None, 1.15), (moffat(25), None, 1.3), (moffat(25),) * 2 + (1.2,)],
)
def test_the_residual_of_a_field_is_nearly_its_noise(rng, psf, told, most):
    field = image(SKY + crowd(rng, psf) + rng.normal(size=SKY.shape))
    rows = field.wavelet.detect(psf=told)
    rows = rows if told is None else field.wavelet.measure(rows, psf=told)
    assert (field - field.wavelet.background() - field.wavelet.model(rows, psf=told)).std() < most


def test_the_model_is_lazy_seamless_and_in_each_row_s_own_element(rng, no_compute):
    values = np.stack([crowd(rng, moffat())[:150, :200] for _ in "gr"]) + rng.normal(
        size=(2, 150, 200)
    )
    values[0, 50:60] = np.nan
    bands = xr.DataArray(values, {"band": ["g", "r"]}, ["band", "y", "x"], attrs={"units": "Jy"})
    rows = bands.wavelet.detect()
    with no_compute():
        lazy = bands.chunk(band=1, y=70, x=64).wavelet.model(rows)
    xr.testing.assert_identical(lazy.compute(), bands.wavelet.model(rows))
    assert_array_equal(np.isnan(lazy), np.isnan(values))
    assert_array_equal(lazy[1], bands[1].wavelet.model(rows[rows.band == "r"]))
    assert not bands[1].wavelet.model(rows[:0]).any()


def test_sources_and_gaps_leave_the_background_alone(rng):
    values = SKY + crowd(rng, GAUSSIAN) + rng.normal(size=SKY.shape)
    values += 300 * np.exp(-np.hypot(X - 300, Y - 200) / 3)
    values[100:180, 50:150] = np.nan
    error = image(values).wavelet.background() - SKY
    assert_array_equal(np.isnan(error), np.isnan(values))
    assert np.sqrt((error**2).mean()) < 0.1
    assert np.abs(error).max() < 0.6


@pytest.mark.parametrize("level", [0.05, 2, 100])
def test_the_background_of_counts_is_their_mean(rng, level):
    found = image(rng.poisson(level, (400, 400))).wavelet.background()
    assert found.mean() == pytest.approx(level, abs=0.02 * level**0.5)


def test_the_size_says_what_is_background(rng):
    waves = np.sin(2 * np.pi * X / 100)
    values = image(waves + rng.normal(size=X.shape))
    assert (values.wavelet.background(16) - waves).std() < 0.2
    assert values.wavelet.background(256)[100:-100, 100:-100].std() < 0.1
    with pytest.raises(ValueError, match="from 4 to 1024"):
        values.wavelet.background(5000)


@examples(20)
@given(cases())
def test_any_background_is_the_same_in_any_chunks(case):
    values, chunks, modes = case
    whole, lazy = (image(values, c).wavelet.background(4, dims=list(modes)) for c in (None, chunks))
    assert_allclose(lazy, whole, rtol=1e-6)
    assert_array_equal(np.isnan(whole), ~np.isfinite(values))


def test_a_background_has_no_seams(rng, no_compute):
    values = np.tile(SKY + crowd(rng, GAUSSIAN), 3)[:200] + rng.normal(size=(200, 1536))
    with no_compute():
        lazy = image(values, 400).wavelet.background(32)
    assert_allclose(lazy, image(values).wavelet.background(32), rtol=1e-9)


def test_the_command(rng, here):
    fits.writeto("in.fits", SKY + rng.normal(size=SKY.shape))
    main(["background", "in.fits", "out.fits", "--size", "48", "--plot"])
    assert_allclose(
        fits.getdata("out.fits"), xwave.open_dataarray("in.fits").wavelet.background(48)
    )
