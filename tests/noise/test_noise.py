import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import MODES, cases, image, scipy_atrous
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import ndimage, special

from xwave.kernels import atrous
from xwave.kernels.window import whole
from xwave.transforms.atrous import noise_levels

NOMINAL = special.erfc(3 / np.sqrt(2))


@pytest.mark.parametrize(
    ("taps", "ndim", "expected"),
    [
        (atrous.B3, 1, [0.723490, 0.285450, 0.177948, 0.122223, 0.085811, 0.060570]),
        (atrous.B3, 2, [0.890796, 0.200664, 0.085508, 0.041217, 0.020425, 0.010190]),
        (atrous.B3, 3, [0.956544, 0.120336, 0.034950, 0.011816, 0.004132, 0.001457]),
        (atrous.LINEAR, 2, [0.800391, 0.272879, 0.119779, 0.057766, 0.028616, 0.014275]),
    ],
)
def test_norms_match_the_published_tables(taps, ndim, expected):
    assert_allclose([noise_levels.norm(taps, j, ndim) for j in range(1, 7)], expected, atol=6e-7)


def exact_levels(valid, sigma, mode, scales=3):
    """Each plane's σ, from the response to every pixel in turn."""
    impulses = np.diag(sigma.ravel()).reshape(-1, *valid.shape)
    detail, _ = scipy_atrous(np.where(valid, impulses, np.nan), scales, modes=[mode] * valid.ndim)
    return np.sqrt((detail**2).sum(1))


def our_levels(valid, sigma, mode, scales=3):
    window = whole(valid.shape, [mode] * valid.ndim)
    found = noise_levels.levels(
        np.where(valid, 0, np.nan), sigma, window, atrous.B3, range(1, scales + 1)
    )
    return np.stack([np.broadcast_to(level, valid.shape) for level in found])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(35, 20), (1, 40), (90,)])
def test_levels_by_the_edges_are_exact(mode, shape):
    valid = np.ones(shape, bool)
    ours = our_levels(valid, np.ones((1,) * len(shape)), mode)
    assert_allclose(ours, exact_levels(valid, np.ones(shape), mode), rtol=1e-9)


def test_levels_follow_a_noise_map():
    valid, sigma = np.ones((30, 40), bool), np.ones((30, 40))
    sigma[:, 20:] = 3
    ratio = our_levels(valid, sigma, "wrap") / exact_levels(valid, sigma, "wrap")
    assert_allclose(ratio, 1, atol=0.2)
    assert np.abs(ratio - 1).mean() < 0.03


@pytest.mark.parametrize("unit", [1e-18, 1e-30, 1, 1e9])
@pytest.mark.parametrize("shape", [(400_000,), (640, 640), (74, 74, 74)])
def test_pure_noise_within_one_percent(rng, shape, unit):
    noisy = image((rng.normal(5, 2, shape) * unit).astype("f4"))
    assert float(noisy.wavelet.estimate_noise(dims=noisy.dims)) / unit == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("sky", [0, 1000])
def test_borders_outliers_and_gaps_do_not_fool_it(rng, sky):
    values = np.zeros((800, 800))
    values[200:600, 200:600] = rng.normal(sky, 3, (400, 400))
    values[rng.integers(200, 600, 20), rng.integers(200, 600, 20)] = 1e30
    values[200:400, 200:400][rng.random((200, 200)) < 0.4] = np.nan
    assert float(image(values, 300).wavelet.estimate_noise()) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("sigma", [0.3, 0.5, 1, 4])
def test_quantisation_does_not_fool_it(rng, sigma):
    values = np.rint(rng.normal(100, sigma, (512, 512))).astype("u1")
    assert float(image(values).wavelet.estimate_noise()) == pytest.approx(values.std(), rel=0.03)


@given(cases())
def test_chunks_change_no_bit_of_the_estimate(case):
    values, chunks, modes = case
    values[..., : values.shape[-1] // 2] = 0
    lazy = image(values, chunks).wavelet.estimate_noise(dims=modes, boundary=modes)
    assert lazy.chunks is not None
    xr.testing.assert_identical(
        lazy.compute(), image(values).wavelet.estimate_noise(dims=modes, boundary=modes)
    )


def test_each_batch_element_has_its_own(rng):
    cube = image(rng.normal(size=(3, 200, 200)) * [[[1]], [[10]], [[0]]], (2, 64, 64))
    sigma = cube.assign_coords(z=list("abc")).wavelet.estimate_noise()
    assert list(sigma.z.values) == list("abc")
    assert_allclose(sigma, [1, 10, 0], rtol=0.02)


def rates(support, zone):
    return support.values[..., zone].mean(axis=(1, 2)) / NOMINAL


@pytest.mark.parametrize("mode", MODES)
def test_false_alarms_are_nominal_inside_and_by_the_edges(rng, mode):
    noise = image(rng.standard_normal((600, 64, 64), "f4"))
    support = noise.wavelet.atrous(4, boundary=mode).wavelet.support(sigma=1)
    inside = np.pad(np.ones((60, 60), bool), 2)
    assert_allclose(rates(support, inside), 1, atol=0.12)
    assert_allclose(rates(support, ~inside), 1, atol=0.3)


@pytest.mark.parametrize("kind", ["disc", "scattered", "stripes", "corner"])
def test_false_alarms_beside_gaps(rng, kind):
    y, x = np.ogrid[:96, :96]
    gaps = {
        "disc": np.hypot(y - 48, x - 48) < 25,
        "scattered": rng.random((96, 96)) < 0.4,
        "stripes": (x + 0 * y) % 16 < 6,
        "corner": y + x < 70,
    }[kind]
    noise = np.where(gaps, np.nan, rng.standard_normal((2500, 96, 96), "f4"))
    support = image(noise).wavelet.atrous(4).wavelet.support(sigma=1)
    assert not support.values[..., gaps].any()
    for width in (1, 6):
        found = rates(support, ndimage.binary_dilation(gaps, iterations=width) & ~gaps)
        assert (np.abs(np.log2(found)) < 1).all(), found


def test_per_scale_copes_with_correlated_noise(rng):
    noise = image(ndimage.gaussian_filter(rng.normal(size=(700, 700)), 1.5), 300)
    planes = noise.wavelet.atrous(3)
    assert planes.wavelet.support(noise="gaussian").mean() > 0.2
    assert_allclose(planes.wavelet.support(sigma="per_scale").mean(["y", "x"]), NOMINAL, rtol=0.4)


def test_a_lazy_map_and_k_per_scale(rng, no_compute):
    sigma = np.linspace(1, 8, 600) * np.ones((600, 1))
    planes = image(rng.normal(size=(600, 600)) * sigma, 256).wavelet.atrous(2)
    with no_compute():
        support = planes.wavelet.support(sigma=da.from_array(sigma, 200), k=[3, 2])
    for half in (slice(300), slice(300, None)):
        assert_allclose(support.isel(x=half).mean(["y", "x"]), [NOMINAL, 0.0455], rtol=0.2)


def test_support_of_counts(rng):
    counts = image(rng.poisson(np.linspace(20, 400, 500), (500, 500)))
    support = counts.wavelet.atrous(2).wavelet.support(noise="poisson")
    assert_allclose(support.mean(["y", "x"]), NOMINAL, rtol=0.3)
