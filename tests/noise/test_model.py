"""The measured model, against noise whose level, colour and gain are known."""

import numpy as np
import pytest
import xarray as xr
from helpers import image, snr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave

KINDS = {
    "correlated": {"noise": 3, "correlation": 1},
    "uneven": {"unevenness": 6},
    "photon": {"noise": 0},
}


def sky(shape=384, **options):
    return xwave.datasets.sky(shape, **options).compute()


@pytest.mark.parametrize(
    "options", [{}, {"crowding": 30}, {"brightest": 1e5, "saturation": 60, "crowding": 5}]
)
def test_white_noise_among_sources(options):
    found = sky(noise=2, **options).image.wavelet.measure_noise()
    assert_allclose(found.rms, 2, rtol=0.04)
    assert_allclose(found.correlation, 1, rtol=1e-6)
    assert np.isnan(found.gain)


def test_white_noise_costs_nothing():
    field = sky(256)
    measured, told = (snr(field.truth, field.image.wavelet.denoise(sigma=s)) for s in (None, 1))
    assert measured > told - 0.1


@pytest.mark.parametrize("width", [0.7, 1.5, 3])
def test_correlated_noise(width):
    field = sky(512, noise=3, correlation=width)
    found = field.image.wavelet.measure_noise(scales=3)
    assert field.image.wavelet.estimate_noise() == pytest.approx(3, rel=0.12)
    assert_allclose(found.width, width, rtol=0.15)
    white = image(np.random.default_rng(0).normal(0, 3, (512, 512)))
    own, plain = (
        n.wavelet.atrous(3).detail.std(["y", "x"]) for n in (field.image - field.truth, white)
    )
    assert_allclose(found.correlation, own / plain, rtol=0.25)


def test_uneven_noise():
    rms = sky((256, 1024), unevenness=5).image.wavelet.measure_noise().rms
    error = rms / (1 + 4 * np.sin(np.pi * np.arange(1024) / 1024) ** 2) - 1
    assert np.abs(error).median() < 0.06


def test_gain_and_offset_of_each_element(rng):
    signal = 20 + 2000 * np.linspace(0, 1, 256) ** 2 * np.ones((256, 1))
    stack = image(np.stack([g * rng.poisson(signal) + o for g, o in ((0.5, 100.0), (4, -300.0))]))
    found = stack.wavelet.measure_noise(dims=["y", "x"])
    assert_allclose(found.gain, [0.5, 4], rtol=0.08)
    assert_allclose((found.offset - [100, -300]) / found.gain, 0, atol=5)


def test_texture_is_not_taken_for_noise(rng):
    clouds = sum(s * ndimage.gaussian_filter(rng.normal(size=(256, 256)), s) for s in (1, 2, 4, 8))
    truth = np.exp(2 * clouds)
    noisy = image(truth + rng.normal(0, 0.1, truth.shape))
    assert_allclose(noisy.wavelet.measure_noise().correlation, 1, rtol=1e-6)
    assert snr(truth, noisy.wavelet.denoise()) > snr(truth, noisy)


def test_a_confused_field_is_not_made_worse():
    field = sky(256, crowding=600)
    assert snr(field.truth, field.image.wavelet.denoise()) > snr(field.truth, field.image)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_beats_the_white_model_whatever_the_chunks(kind, rng, no_compute):
    field = sky((256, 512), **KINDS[kind])
    if kind == "photon":
        field["truth"] += np.linspace(0, 20, 512) ** 2
        field["image"] = field.truth.copy(data=0.5 * rng.poisson(2 * field.truth))
    field.image[100:130, 40:90] = np.nan
    clean = field.image.wavelet.denoise()
    white = field.image.wavelet.denoise(noise="gaussian")
    assert snr(field.truth, clean) > snr(field.truth, white) + 0.5
    assert_array_equal(np.isnan(clean), np.isnan(field.image))
    with no_compute():
        lazy = field.image.chunk(y=150, x=201).wavelet.denoise()
    assert_allclose(lazy, clean, atol=1e-3)


def test_the_model_can_be_passed_on():
    noisy = sky(256, **KINDS["correlated"]).image
    found = noisy.wavelet.measure_noise()
    assert_allclose(noisy.wavelet.denoise(sigma=found), noisy.wavelet.denoise(), atol=1e-3)


def test_a_terapixel_model_is_lazy(no_compute):
    with no_compute():
        found = xwave.datasets.sky(10**6, chunks=4096).image.wavelet.measure_noise()
    assert found.rms.shape == (10**6, 10**6)


def test_gain_and_offset_may_be_arrays(rng):
    gain, offset = xr.DataArray([1.0, 3.0], dims="z"), xr.DataArray([0.0, 50.0], dims="z")
    stack = image(rng.poisson(30, (2, 64, 64))) * gain + offset
    clean = stack.wavelet.denoise(noise="poisson", gain=gain, offset=offset, dims=["y", "x"])
    alone = stack[1].wavelet.denoise(noise="poisson", gain=3, offset=50)
    assert_allclose(clean[1], alone, rtol=1e-5)


def test_crowding_does_not_raise_correlated_noise():
    field = sky(256, crowding=60, correlation=1)
    assert field.image.wavelet.estimate_noise() < 1.3
    assert snr(field.truth, field.image.wavelet.denoise()) > snr(field.truth, field.image)


def test_a_radio_map(real):
    radio = xwave.open_dataarray(real("AIPS_header.fits")).squeeze().compute()
    robust = 1.4826 * np.abs(radio - radio.median()).median()
    assert radio.wavelet.estimate_noise() == pytest.approx(float(robust), rel=0.1)


@pytest.mark.parametrize(("width", "sigma"), [(0.7, 0.2), (1, 0.1), (1.5, 0.03)])
@pytest.mark.parametrize("sign", [1, -1])
def test_sources_in_confusion_are_not_taken_for_correlated_noise(rng, width, sigma, sign):
    points = (rng.random((256, 256)) < 0.25) * rng.random((256, 256)) ** -0.4
    truth = ndimage.gaussian_filter(sign * points, width)
    truth = (truth - truth.mean()) / truth.std()
    noisy = image(truth + rng.normal(0, sigma, truth.shape))
    assert noisy.wavelet.estimate_noise() < 1.5 * sigma
    assert snr(truth, noisy.wavelet.denoise()) > snr(truth, noisy) - 0.5


def test_a_large_image_gives_one_model_for_any_chunks(rng):
    noise = ndimage.gaussian_filter(rng.standard_normal((1030, 2050), "f4"), 1)
    whole, lazy = (image(noise, chunks).wavelet.estimate_noise() for chunks in (None, 701))
    assert whole == lazy == pytest.approx(noise.std(), rel=0.08)
