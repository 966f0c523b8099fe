import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import cases, examples, image, moffat, scipy_atrous, snr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave
from xwave.denoising.methods import METHODS
from xwave.kernels import grid
from xwave.transforms.atrous.transform import Atrous

pytestmark = pytest.mark.filterwarnings("ignore:scale .* reaches")
NORMS = [0.890796, 0.200664, 0.085508]


@pytest.fixture(scope="module")
def sky():
    return xwave.datasets.sky(200, seed=5, noise=2).astype("f8").compute()


def by_the_paper(method, values, sigma, k=3):
    """Section 3, step by step, on a periodic image, whose noise is the same everywhere."""
    modes = ["wrap"] * 2
    w, smooth = scipy_atrous(values, 3, modes=modes)
    b = sigma * np.array(NORMS)[:, None, None]
    keep = np.abs(w) >= k * b
    out = w * keep
    if method == "soft":
        out = out - np.sign(out) * k * b
    for i in (2, 1, 0):
        s2 = max(w[i].var() - b[i] ** 2, 1e-300)
        if method == "wiener" or (method == "hierarchical_wiener" and i == 2):
            out[i] = s2 / (s2 + b[i] ** 2) * w[i]
        elif method == "hierarchical_wiener":
            t2 = (w[i] - out[i + 1]).var()
            out[i] = (t2 * w[i] + b[i] ** 2 * out[i + 1]) / (b[i] ** 2 + t2 + t2 * b[i] ** 2 / s2)
        elif method == "hierarchical_threshold" and i < 2:
            a = np.abs(out[i + 1]) / out[i + 1].std()
            out[i] = w[i] * (np.abs(w[i]) >= k * b[i] * np.where(a >= k, 0, 1 - a / k))
    for _ in range(6 if method == "iterative" else 0):
        out = out + keep * (w - scipy_atrous(out.sum(0) + smooth, 3, modes=modes)[0])
    return out, smooth


@pytest.mark.parametrize("method", list(METHODS)[1:])
def test_true_to_the_paper(sky, method):
    detail, smooth = by_the_paper(method, sky.image.values, 2)
    filtered = sky.image.wavelet.atrous(3, boundary="wrap").wavelet.filter(method, sigma=2)
    assert_allclose(filtered.detail, detail, atol=1e-3)
    clean = sky.image.wavelet.denoise(method, scales=3, sigma=2, boundary="wrap")
    assert_allclose(clean, detail.sum(0) + smooth, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@examples(20)
@given(
    cases(dtypes=["f8"]),
    st.integers(1, 4),
    st.sampled_from([None, 7.0, "per_scale", "map"]),
    st.sampled_from([0, 2**17]),
)
def test_every_route_gives_one_result(
    monkeypatch, no_compute, method, case, scales, sigma, small_window
):
    values, chunks, modes = case
    if sigma == "map":
        sigma = image(np.random.default_rng(1).uniform(5, 9, values.shape))
    shape = {"dims": modes, "boundary": modes, "scales": scales}
    options = {"sigma": sigma, "iterations": 2}
    whole = image(values).wavelet.denoise(method, **shape, **options)
    assert_array_equal(np.isnan(whole), ~np.isfinite(values))
    with monkeypatch.context() as patch, no_compute():
        patch.setattr(grid, "SMALL_WINDOW", small_window)
        lazy = image(values, chunks).wavelet.denoise(method, **shape, **options)
    assert lazy.chunks == chunks
    assert_allclose(lazy, whole, atol=1e-9)
    if method != "local_wiener":
        planes = image(values, chunks).wavelet.atrous(**shape).wavelet.filter(method, **options)
        assert_allclose(planes.wavelet.reconstruct(), whole, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_halos_suffice_between_distant_seams(method):
    noisy = xwave.datasets.sky((130, 1300), chunks=(130, 333)).image.copy()
    noisy[40:90, 320:400] = np.nan
    assert_allclose(
        noisy.wavelet.denoise(method, boundary="wrap"),
        noisy.compute().wavelet.denoise(method, boundary="wrap"),
        atol=1e-4,
    )


def test_the_default_is_the_best(sky):
    scores = {method: snr(sky.truth, sky.image.wavelet.denoise(method)) for method in METHODS}
    assert min(scores.values()) > snr(sky.truth, sky.image) + 3
    assert max(scores, key=scores.get) == "local_wiener"
    planes = sky.image.wavelet.atrous()
    filtered = planes.wavelet.filter("local_wiener").wavelet.reconstruct()
    assert_allclose(filtered, sky.image.wavelet.denoise(), atol=1e-3)


def test_the_default_on_some_scales_only(sky):
    truth, noisy = (sky[name].wavelet.atrous(4).sel(scale=[3, 1, 2]) for name in ("truth", "image"))
    filtered = noisy.wavelet.filter("local_wiener")
    assert list(filtered.scale) == [3, 1, 2]
    assert snr(truth.detail, filtered.detail) > snr(truth.detail, noisy.detail) + 6


def test_the_default_keeps_a_texture_that_has_no_parent(rng):
    stripes = 10.0 * (-1) ** np.arange(64) * np.ones((64, 1))
    assert snr(stripes, image(stripes + rng.normal(size=(64, 64))).wavelet.denoise(sigma=1)) > 25


@pytest.mark.parametrize("shape", [(4000,), (40, 40, 40)])
def test_the_default_on_signals_and_cubes(rng, shape):
    truth = ndimage.gaussian_filter(rng.normal(size=shape), 12 / len(shape))
    noisy = image(truth + truth.std() * rng.normal(size=shape) / 2)
    assert snr(truth, noisy.wavelet.denoise(dims=noisy.dims)) > snr(truth, noisy) + 8


def test_per_scale_and_maps_help(sky, rng):
    correlated = sky.truth + 10 * ndimage.gaussian_filter(rng.normal(size=(200, 200)), 1)
    assert (
        snr(sky.truth, correlated.wavelet.denoise(sigma="per_scale"))
        > snr(sky.truth, correlated.wavelet.denoise(noise="gaussian")) + 2
    )
    sigma = xr.DataArray(np.geomspace(0.5, 10, 200), dims="x")
    uneven = sky.truth + sigma * image(rng.normal(size=(200, 200)))
    assert (
        snr(sky.truth, uneven.wavelet.denoise(sigma=sigma))
        > snr(sky.truth, uneven.wavelet.denoise(noise="gaussian")) + 2
    )


@pytest.mark.parametrize("method", METHODS)
def test_batch_elements_are_independent(sky, method):
    stack = (
        xr.concat([sky.image, 1e-18 * sky.image[::-1]], "band")
        .astype("f4")
        .transpose("y", "band", "x")
    )
    for sigma in (None, [2, 2e-18]):
        clean = stack.wavelet.denoise(method, sigma=sigma)
        assert snr(clean[:, 0], 1e18 * clean[::-1, 1]) > 35
        assert snr(sky.truth, clean[:, 0]) > snr(sky.truth, sky.image) + 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [None, 40])
def test_images_without_noise_come_back(method, chunks):
    square = np.pad(np.full((21, 21), 7.0), 22)
    for values in (
        np.full((65, 65), 0.1, "f4"),
        0 * square,
        square,
        np.pad(moffat(), 17),
        square * np.nan,
    ):
        assert_allclose(image(values, chunks).wavelet.denoise(method), values, atol=1e-7)


@pytest.mark.parametrize("method", ["iterative", "hard", "local_wiener"])
def test_positive(sky, method):
    faint = sky.image - 11
    assert faint.wavelet.denoise(method).min() < 0
    clean = faint.wavelet.denoise(method, positive=True)
    rebuilt = faint.wavelet.atrous().wavelet.filter(method, positive=True).wavelet.reconstruct()
    assert clean.min() == rebuilt.min() == 0
    assert_allclose(rebuilt, clean, atol=1e-3)


@pytest.mark.parametrize("mean", [3, 30])
@pytest.mark.parametrize(
    "model", [{"noise": "poisson"}, {"noise": "mixed", "gain": 2.5, "read_noise": 4, "offset": 100}]
)
def test_counts_come_back_unbiased(rng, mean, model):
    gain, offset = model.get("gain", 1), model.get("offset", 0)
    data = gain * rng.poisson(mean, (300, 300)) + rng.normal(
        offset, model.get("read_noise", 0), (300, 300)
    )
    counts = (image(data, 128).wavelet.denoise(**model) - offset) / gain
    assert float(counts.mean()) == pytest.approx(mean, abs=0.04)
    assert counts.std() < 0.05 * data.std()


def test_one_filtered_scale_runs_no_other_filter(monkeypatch):
    planes, filtered = xwave.datasets.sky(200, chunks=100).image.wavelet.atrous(), []
    level = Atrous.noise_level
    monkeypatch.setattr(Atrous, "noise_level", lambda *a: filtered.append(a[1]) or level(*a))
    planes.wavelet.filter("soft", sigma=1).detail.sel(scale=2).compute()
    assert filtered == [2] * 4


def test_on_worker_processes(sky, cluster):
    held = sky.image.chunk(90).persist()
    for method in ("local_wiener", "hierarchical_wiener"):
        assert_allclose(held.wavelet.denoise(method), sky.image.wavelet.denoise(method), atol=1e-9)
    planes = held.wavelet.atrous(3)
    assert_array_equal(planes.wavelet.support(), planes.compute().wavelet.support())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -1}, "negative, got -1"),
        ({"sigma": np.nan}, "finite"),
        ({"sigma": "auto"}, "per_scale"),
        ({"sigma": np.ones((3, 3))}, r"shape \(3, 3\); it must be \(40, 40\)"),
        ({"sigma": image(np.ones((40, 41)))}, "shape"),
        ({"sigma": -np.ones((40, 40))}, "negative"),
        ({"method": "median"}, "unknown method 'median'.*'wiener'"),
        ({"k": [3, 3]}, "each of the 5 scales"),
        ({"k": -3}, "negative"),
        ({"iterations": 10**6}, "0 to 100"),
        ({"noise": "speckle"}, "unknown noise"),
        ({"noise": "mixed"}, "needs read_noise"),
        ({"noise": "poisson", "gain": 0}, "positive"),
        ({"noise": "poisson", "sigma": 1}, "does not go with"),
        ({"gain": 2, "noise": "gaussian"}, "need noise="),
    ],
)
def test_bad_arguments_fail_at_the_call(no_compute, options, message):
    with no_compute(), pytest.raises(ValueError, match=message):
        image(da.ones((40, 40))).wavelet.denoise(**options)


@pytest.mark.parametrize("chunks", [None, 64])
def test_compare(sky, no_compute, chunks):
    truth, noisy = sky.truth.values.copy(), sky.image.values.copy()
    noisy[5, 5] = np.nan
    with no_compute():
        scores = xwave.compare(image(truth), image(noisy, chunks), scales=2)
    truth[5, 5] = np.nan
    assert float(scores.snr) == pytest.approx(snr(truth, noisy))
    assert float(scores.mse) == pytest.approx(np.nanmean((truth - noisy) ** 2))
    a, b = scipy_atrous(truth, 2)[0], scipy_atrous(noisy, 2)[0]
    dot = lambda p, q: np.nansum(p * q, axis=(1, 2))  # noqa: E731
    assert_allclose(scores.scale_correlation, dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)))
    assert_allclose(scores.scale_snr, [snr(*pair) for pair in zip(a, b)])
    with pytest.raises(ValueError, match="shape"):
        xwave.compare(truth, noisy[1:])
