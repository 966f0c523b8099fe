import numpy as np
import pytest
import xarray as xr
from helpers import image, moffat, snr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave

VARIANTS = [{}, {"accelerate": False}, {"method": "richardson_lucy"}, {"wavelets": "psf"}]
each_variant = pytest.mark.parametrize("variant", VARIANTS, ids=str)


def observed(truth, psf, rng):
    blurred = ndimage.convolve(truth, psf, mode="mirror")
    return blurred + 0.1 * blurred.std() * rng.normal(size=truth.shape)


@pytest.fixture(scope="module")
def field():
    rng, stars = np.random.default_rng(3), np.zeros((96, 96))
    stars[tuple(rng.integers(0, 96, (2, 80)))] = rng.uniform(50, 500, 80)
    truth = ndimage.gaussian_filter(stars, 1)
    return truth, observed(truth, moffat(), rng)


@each_variant
def test_sharpens_stays_positive_and_keeps_the_flux(field, variant):
    truth, data = field
    result = image(data).wavelet.deconvolve(7 * moffat(), **variant)
    assert snr(truth, result) > snr(truth, data) + 4
    assert result.min() >= 0
    assert float(result.sum()) == pytest.approx(truth.sum(), rel=0.01)


def test_the_default_stops_by_itself(field):
    truth, data = field
    scores = [snr(truth, image(data).wavelet.deconvolve(moffat(), iterations=n)) for n in (50, 600)]
    assert scores[1] > scores[0] - 1 > 14


@pytest.mark.filterwarnings("ignore:the PSF's peak")
def test_plain_landweber_is_equation_55(rng):
    psf = np.outer([1, 4, 2], [1, 5, 3]) / 63
    data = 100 + rng.normal(size=(40, 40))
    expected = data.copy()
    for _ in range(5):
        residual = data - ndimage.convolve(expected, psf, mode="wrap")
        expected += ndimage.correlate(residual, psf, mode="wrap")
    options = {"accelerate": False, "filter": None, "iterations": 5, "boundary": "wrap"}
    assert_allclose(image(data).wavelet.deconvolve(psf, **options), expected, atol=0.01)


@pytest.mark.parametrize("offset", [-30, -1, 1000])
def test_any_sky_level(field, offset):
    truth, data = field
    result = image(data + offset).wavelet.deconvolve(moffat()) - offset
    assert snr(truth, result) > 12
    assert float(result.sum()) == pytest.approx(truth.sum(), rel=0.01)


@pytest.mark.parametrize("variant", VARIANTS[:3], ids=str)
def test_flat_zero_and_sloping_images(variant):
    def run(values):
        return image(values).wavelet.deconvolve(np.ones((5, 5)), iterations=30, **variant)

    assert_allclose(run(np.full((40, 40), 0.5)), 0.5, atol=1e-5)
    assert_array_equal(run(np.zeros((40, 40))), 0)
    assert np.isfinite(run(np.pad(np.ones((10, 10)), 15))).all()
    slope = np.linspace(1, 2, 100) * np.ones((40, 1))
    assert_allclose(run(ndimage.uniform_filter(slope, 5, mode="nearest")), slope, atol=0.02)


@each_variant
def test_gaps_carry_no_weight(field, variant):
    truth, data = field
    data = data + 100
    data[40:50, 30:60], data[10, 10] = np.nan, np.inf
    result = image(data).wavelet.deconvolve(moffat(), **variant)
    assert_array_equal(result.isnull(), ~np.isfinite(data))
    assert (
        snr(truth + 0 * result.values, result - 100)
        > snr(truth + 0 * result.values, data - 100 + 0 * result.values) + 3
    )


@pytest.mark.parametrize("variant", VARIANTS[:3], ids=str)
def test_no_seams_and_no_larger_graph(rng, no_compute, variant):
    truth = xwave.datasets.sky((40, 900)).truth.values
    data = observed(truth, moffat(), rng).astype("f4")
    data[5:9, 298:303] = np.nan
    with no_compute():
        once, lazy = (
            image(data, 300).wavelet.deconvolve(moffat(), iterations=n, **variant) for n in (1, 50)
        )
    assert len(lazy.data.dask) <= 1.2 * len(once.data.dask)
    whole = image(data).wavelet.deconvolve(moffat(), iterations=50, **variant)
    assert_allclose(lazy, whole, atol=1e-4 * float(whole.max()))


@pytest.mark.parametrize("size", [8, 9, 64])
@pytest.mark.filterwarnings("ignore:the PSF's peak")
def test_the_centre_is_index_n_over_2(size):
    r = np.arange(size) - size // 2
    psf = np.outer(np.exp(-(r**2) / 2), np.exp(-np.abs(r) * np.where(r > 0, 0.7, 1.5)))
    truth = np.zeros((64, 64))
    truth[30, 33] = 1
    data = image(ndimage.convolve(truth, psf / psf.sum(), mode="constant"))
    assert data.wavelet.deconvolve(psf)[30, 33] > 0.8
    shifted = xr.DataArray(np.pad(psf, [(4, 0), (0, 0)]), dims=["y", "x"]).T
    with pytest.warns(UserWarning, match="peak.*recentre"):
        assert data.wavelet.deconvolve(shifted)[28, 33] > 0.8
    assert data.wavelet.deconvolve(shifted, recentre=True)[30, 33] > 0.8


@pytest.mark.parametrize("shape", [(500,), (20, 20, 20)])
def test_signals_and_cubes_in_batches(rng, shape):
    psf = np.exp(-sum(np.ix_(*[np.arange(-3, 4) ** 2] * len(shape))) / 3)
    truth = ndimage.gaussian_filter(1.0 * (rng.random(shape) > 0.98), 0.7)
    data = observed(truth, psf / psf.sum(), rng)
    stack = image(np.stack([data, 1e-18 * data]).astype("f4"))
    result = stack.wavelet.deconvolve(psf, dims=stack.dims[1:], iterations=15, scales=3)
    assert min(snr(truth, result[0]), snr(truth, 1e18 * result[1])) > snr(truth, data) + 2


def test_counts_and_noise_maps_on_workers(field, rng, cluster):
    truth = 20 * field[0] + 10
    counts = image(rng.poisson(ndimage.convolve(truth, moffat(), mode="mirror")), 64)
    for noise in (
        {"noise": "poisson"},
        {"sigma": np.sqrt(counts + 1)},
        {"sigma": "per_scale", "filter": None},
    ):
        result = counts.wavelet.deconvolve(moffat(), iterations=30, **noise)
        assert snr(truth, result) > snr(truth, counts) + 1


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (np.full((3, 3), np.nan), {}, "NaN"),
        (np.zeros((3, 3)), {}, "all zero"),
        (-np.ones((3, 3)), {}, "positive sum"),
        (np.ones(3), {}, "has 1 dimensions"),
        (np.ones((3, 3, 3)), {}, "has 3 dimensions"),
        ("psf.fits", {}, "real numbers"),
        (moffat(), {"method": "clean"}, "unknown method"),
        (moffat(), {"filter": "median"}, "unknown filter"),
        (moffat(), {"iterations": -1}, "0 to 10000"),
        (np.ones((5, 5)), {"wavelets": "psf"}, "holes"),
    ],
)
def test_bad_arguments_fail_at_the_call(no_compute, psf, options, message):
    with no_compute(), pytest.raises((ValueError, TypeError), match=message):
        image(np.ones((40, 40)), 20).wavelet.deconvolve(psf, **options)
