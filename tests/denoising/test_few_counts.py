import numpy as np
import pytest
import xarray as xr
from helpers import chunkings, examples, image, snr
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, spatial

from xwave.cli import main

PLACES = np.mgrid[25:300:50, 25:300:50].reshape(2, -1).T


def points(flux):
    values = np.zeros((300, 300))
    values[tuple(PLACES.T)] = flux
    return ndimage.gaussian_filter(values, 1.5)


def near_points(values):
    return 81 * ndimage.uniform_filter(np.asarray(values, float), 9)[tuple(PLACES.T)].mean()


@pytest.mark.parametrize("noise", ["poisson", "auto"])
@pytest.mark.parametrize("level", [0.01, 0.1, 1, 10])
@pytest.mark.parametrize("shape", [(300_000,), (600, 600), (64, 64, 64)])
def test_false_alarms(rng, shape, level, noise):
    counts = image(rng.poisson(level, shape))
    support = counts.wavelet.atrous(3, dims=counts.dims).wavelet.support(noise=noise)
    assert support.mean(counts.dims).max() < 2 * 0.0027
    assert level < 1 or support.mean() > 0.0027 / 3


@pytest.mark.parametrize(("level", "flux"), [(0.01, 20), (0.2, 25), (5, 120)])
def test_denoising_beats_a_blur_and_keeps_the_counts(rng, level, flux):
    sky = level * (1 + 0.6 * np.sin(np.arange(300) / 25) * np.cos(np.arange(300)[:, None] / 30))
    truth = sky + points(flux)
    counts = rng.poisson(truth)
    clean = image(counts).wavelet.denoise(noise="poisson")
    blurs = (ndimage.gaussian_filter(1.0 * counts, w) for w in np.geomspace(0.5, 10, 12))
    assert snr(truth, clean) > 1 + max(snr(truth, blur) for blur in blurs)
    assert clean.min() >= 0
    assert float(clean.sum()) == pytest.approx(counts.sum(), rel=0.01)
    assert near_points(clean - sky) == pytest.approx(near_points(counts - sky), rel=0.15)
    assert_allclose(image(counts).wavelet.denoise(), clean, atol=1e-6)


@pytest.mark.parametrize("shape", [(20_000,), (40, 40, 40)])
def test_signals_and_cubes(rng, shape):
    truth = np.full(shape, 0.1) * (1.5 + np.sin(np.linspace(0, 6, shape[-1])))
    counts = image(rng.poisson(truth))
    clean = counts.wavelet.denoise(dims=counts.dims, scales=8 if len(shape) == 1 else 3)
    assert snr(truth, clean) > 10
    assert clean.min() >= 0
    assert float(clean.sum()) == pytest.approx(float(counts.sum()), rel=0.01)


@pytest.mark.parametrize("method", ["hard", "soft", "hierarchical_wiener", "iterative"])
def test_the_other_methods_and_filter(rng, method):
    truth = 0.2 + points(60)
    counts = image(rng.poisson(truth))
    for options in ({"noise": "poisson"}, {}):
        clean = counts.wavelet.denoise(method, **options)
        assert snr(truth, clean) > snr(truth, counts) + 5
        assert clean.min() >= 0
        filtered = counts.wavelet.atrous().wavelet.filter(method, **options)
        assert snr(truth, filtered.wavelet.reconstruct()) == pytest.approx(snr(truth, clean), abs=1)


def test_what_is_and_is_not_raw_counts(rng, no_compute):
    shape = (128, 128)
    raw = [rng.poisson(0.02, shape), rng.poisson(np.linspace(0, 50, 128), shape)]
    others = [
        2 * raw[0],
        raw[1] + 100,
        0.5 * raw[1],
        rng.normal(50, 2, shape).round(),
        points(1)[:128, :128] > 1e-4,
    ]
    stack = image(np.stack([*raw, *others]).astype(float))
    found = stack.wavelet.measure_noise()
    assert found.counts.values.tolist() == [True] * 2 + [False] * 5
    assert (found.gain[0], found.offset[0]) == (1, 0)
    assert float(found.background[0].mean()) == pytest.approx(0.02, rel=0.2)
    with no_compute():
        lazy = stack.chunk(z=3, y=64).wavelet.denoise()
    alone = [each.wavelet.denoise() for each in stack]
    assert_allclose(lazy, alone, atol=1e-6)
    assert_allclose(stack[0].wavelet.denoise(sigma=found.isel(z=0)), alone[0], atol=1e-6)


@pytest.mark.parametrize(("level", "flux"), [(0.01, 15), (0.2, 25), (10, 140)])
def test_detection_with_poisson_errors(rng, level, flux):
    pulls, false = [], 0
    for options in ({}, {"noise": "poisson"}, {"background": level}):
        rows = image(rng.poisson(level + points(flux))).wavelet.detect(**options)
        real = spatial.KDTree(PLACES).query(rows[["y", "x"]])[0] < 3
        pulls += list(((rows.flux - flux) / rows.flux_error)[real])
        false += (~real).sum()
    assert len(pulls) > 0.9 * 3 * len(PLACES)
    assert false <= 3
    assert 0.7 < np.std(pulls) < 1.4


@pytest.fixture(scope="module")
def observation():
    """Chip gaps, vignetting, a dead corner, and a background with a spot of its own."""
    y, x = np.mgrid[:300, :300]
    exposure = 1e3 * np.exp(-((x - 150) ** 2) / 6e4) * np.where((y - 45) % 50 < 10, 0.2, 1)
    exposure[:10, :10] = 0
    background = 0.3 + 6 * np.exp(-((x - 100) ** 2 + (y - 50) ** 2) / 8)
    truth = background + exposure * (2 + points(80)) / 1e3
    return np.random.default_rng(1).poisson(truth), truth, background, exposure


def test_background_and_exposure_are_no_signal(observation, no_compute, cluster):
    counts, truth, background, exposure = observation
    known = {"background": image(background, 150), "exposure": image(exposure, 100)}
    with no_compute():
        clean = image(counts).wavelet.denoise(**known)
    assert snr(truth, clean) > snr(truth, image(counts).wavelet.denoise()) + 1
    assert np.isfinite(clean).all()
    assert float(clean.sum()) == pytest.approx(counts.sum(), rel=0.01)
    rows = image(counts, 150).wavelet.detect(**known)
    assert len(PLACES) - 2 <= len(rows) <= len(PLACES) + 1
    assert np.hypot(rows.x - 100, rows.y - 50).min() > 10
    assert rows.flux.median() == pytest.approx(0.08 * np.median(exposure[25, 25::50]), rel=0.15)
    empty = image(np.random.default_rng(2).poisson(background + exposure / 500))
    assert empty.wavelet.atrous(3).wavelet.support(**known).mean(["y", "x"]).max() < 2 * 0.0027


@examples(5)
@given(chunks=chunkings((60, 700)))
@pytest.mark.parametrize("boundary", ["mirror", "wrap"])
def test_chunks_and_gaps(chunks, boundary):
    counts = np.random.default_rng(0).poisson(0.3 + np.tile(points(40), 3)[:60, :700]).astype("f4")
    counts[20:30, 100:150] = np.nan
    for options in ({"scales": 3}, {"scales": 3, "method": "hard", "noise": "poisson"}):
        whole = image(counts).wavelet.denoise(boundary=boundary, **options)
        assert_array_equal(np.isnan(whole), np.isnan(counts))
        assert_allclose(
            image(counts, chunks).wavelet.denoise(boundary=boundary, **options), whole, atol=1e-5
        )


def test_a_halo_that_wraps_round_the_whole_axis_leaves_no_seam(rng):
    counts, options = image(rng.poisson(0.3, (40, 1050))), {"boundary": "wrap", "noise": "poisson"}
    assert_array_equal(
        counts.chunk(x=400).wavelet.denoise(**options), counts.wavelet.denoise(**options)
    )


@pytest.mark.parametrize("options", [{}, {"noise": "poisson"}, {"method": "richardson_lucy"}])
def test_deconvolution_gathers_a_source_s_counts(rng, options):
    counts = image(rng.poisson(0.1 + points(50)))
    sharp = counts.wavelet.deconvolve(1.5 * 2.355, **options)
    core = [
        9 * ndimage.uniform_filter(1.0 * a.values, 3)[tuple(PLACES.T)].mean()
        for a in (counts, sharp)
    ]
    assert core[1] > 1.25 * core[0]
    assert sharp.min() >= 0
    assert float(sharp.sum()) == pytest.approx(float(counts.sum()), rel=0.05)


def test_on_worker_processes(observation, cluster):
    counts, _, background, exposure = (each[:100] for each in observation)
    options = {"background": background, "exposure": exposure, "scales": 3}
    lazy = image(counts, 150).wavelet.denoise(**options)
    assert_allclose(lazy, image(counts).wavelet.denoise(**options), atol=1e-6)


def test_the_command(observation, here):
    for name, values in zip(("counts", "truth", "background", "exposure"), observation):
        np.save(name, values)
    main(
        [
            "denoise",
            "counts.npy",
            "clean.zarr",
            "--background",
            "background.npy",
            "--exposure",
            "exposure.npy",
        ]
    )
    wanted = image(observation[0]).wavelet.denoise(
        background=observation[2], exposure=observation[3]
    )
    assert_allclose(*xr.open_zarr("clean.zarr").values(), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": -1}, "not be negative"),
        ({"background": np.ones(3)}, "has shape"),
        ({"background": 1, "noise": "gaussian"}, "need noise='poisson'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        image(np.ones((40, 40))).wavelet.denoise(**options)
