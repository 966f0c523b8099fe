"""Unlike frames in one image: each has its own model, whatever the chunks."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import cases, clouds, examples, gained, image
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from xwave.noise import settings

SIDE = 320
TILES = [np.s_[y : y + SIDE, x : x + SIDE] for y in (0, SIDE) for x in (0, SIDE)]


@pytest.fixture(scope="module")
def mosaic():
    """The truth; and it with white, shifted, regridded and photon noise."""
    rng = np.random.default_rng(0)
    truth = 60 * np.exp(0.6 * clouds((2 * SIDE, 2 * SIDE), 12))
    white, shifted, regridded = rng.normal(size=(3, SIDE, SIDE))
    noisy = truth.copy()
    noisy[TILES[0]] += 2 * white
    noisy[TILES[1]] += 9 * ndimage.shift(shifted, 0.5, order=1, mode="wrap")
    noisy[TILES[2]] += 6 * ndimage.zoom(regridded, 1.5, order=1)[:SIDE, :SIDE]
    noisy[TILES[3]] = 3 * rng.poisson(truth[TILES[3]] / 3)
    return truth, noisy.astype("f4")


@pytest.fixture
def small_cells(monkeypatch):
    monkeypatch.setattr(settings, "CELL_SAMPLES", 2**16)


def test_each_tile_is_cleaned_as_it_is_alone(mosaic):
    truth, noisy = mosaic
    together = image(noisy).wavelet.denoise().to_numpy()
    for tile in TILES:
        alone = image(noisy[tile]).wavelet.denoise()
        ours, best = (gained(truth[tile], noisy[tile], each) for each in (together[tile], alone))
        assert ours > best - 1.5


def test_the_local_variables_show_each_tile(mosaic):
    found = image(mosaic[1]).wavelet.measure_noise()
    white, _, regridded, photons = (found.isel(y=y, x=x) for y in (160, 480) for x in (160, 480))
    assert white.rms == pytest.approx(2, rel=0.05)
    assert white.local_white_share == 1
    assert np.isnan(white.local_gain)
    assert (regridded.local_width > 0.5).all()
    assert photons.local_gain == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("angle", [0, 17, 45, 90])
@pytest.mark.parametrize("ratio", [1.5, 10])
def test_a_seam_at_any_angle_stays_sharp(rng, angle, ratio):
    y, x = np.mgrid[-190:194, -170:214]
    height = y * np.cos(np.radians(angle)) + x * np.sin(np.radians(angle))
    level = np.where(height > 0, ratio, 1)
    rms = image(level * rng.normal(size=level.shape)).wavelet.measure_noise().rms
    assert_allclose((rms / level).to_numpy()[np.abs(height) > 12], 1, atol=0.04)


def test_an_edge_in_photon_noise_is_no_seam(rng):
    signal = np.where(np.arange(384) < 150, 30, 600) + np.linspace(0, 300, 384)[:, None]
    found = image(2.5 * rng.poisson(signal) + 7.3).wavelet.measure_noise()
    assert np.ptp(found.local_gain.to_numpy()) == 0
    assert found.gain == pytest.approx(2.5, rel=0.05)


@pytest.mark.parametrize("shape", [(40_000,), (96, 48, 48)])
def test_seams_in_a_signal_and_in_a_stack(rng, shape):
    level = np.where(np.arange(shape[0]) < shape[0] // 2, 1, 4).reshape(-1, *[1] * len(shape[1:]))
    noisy = image(level * rng.normal(size=shape))
    rms = noisy.wavelet.measure_noise(dims=noisy.dims).rms
    assert_allclose([rms[shape[0] // 4].mean(), rms[-shape[0] // 4].mean()], [1, 4], rtol=0.05)


@pytest.mark.parametrize("method", ["local_wiener", "hard", "wiener"])
@pytest.mark.parametrize("boundary", ["mirror", "wrap"])
def test_cells_do_not_go_by_the_chunks(mosaic, small_cells, no_compute, method, boundary):
    noisy, options = mosaic[1][100:, 90:], {"boundary": boundary, "scales": 3}
    with no_compute():
        lazy = image(noisy, (200, 301)).wavelet.denoise(method, **options)
    assert_allclose(lazy, image(noisy).wavelet.denoise(method, **options), atol=2e-3)


def test_a_mosaic_on_a_cluster(mosaic, cluster):
    lazy = image(mosaic[1], 400).wavelet.denoise("hard")
    assert_allclose(lazy, image(mosaic[1]).wavelet.denoise("hard"), atol=2e-3)


@pytest.mark.filterwarnings("ignore:in .* of the image")
@examples(25)
@given(cases(smallest=8))
def test_any_image_has_one_model_for_any_chunks(case):
    values, chunks, modes = case
    whole, lazy = (
        image(values, each).wavelet.measure_noise(scales=2, dims=list(modes), boundary=modes)
        for each in (None, chunks)
    )
    xr.testing.assert_allclose(lazy.compute(), whole)
    assert_array_equal(np.isnan(whole.rms), ~np.isfinite(values))


@pytest.mark.parametrize(
    "method",
    [
        lambda a: a.wavelet.denoise(),
        lambda a: a.wavelet.atrous().wavelet.filter("hard").wavelet.reconstruct(),
        lambda a: a.wavelet.measure_noise().rms,
        lambda a: a.wavelet.denoise("hard", sigma=a.wavelet.measure_noise()),
    ],
)
def test_a_corner_reads_only_the_chunks_round_it(small_cells, method):
    read = set()

    def chunk(block, block_id):
        read.add(block_id)
        return np.random.default_rng(block_id).standard_normal(block.shape, "f4")

    lazy = da.empty((2**15, 2**15), chunks=256).map_blocks(chunk, meta=np.empty((0, 0), "f4"))
    assert np.isfinite(method(image(lazy))[:100, :100]).all()
    assert np.max(list(read)) <= 4
