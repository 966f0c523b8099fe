"""What the scheduler holds at once follows the chunks, not the mosaic."""

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import PeakBlocks, image

from xwave.noise import settings

TWO_PASSES = {
    "the residual": lambda a: a - a.wavelet.denoise("hard", scales=2),
    "a foreign sigma": lambda a: a.wavelet.denoise("hard", scales=2, sigma=a.std()),
    "moments": lambda a: a.wavelet.denoise("hierarchical_wiener", scales=2),
    "a lazy sigma": lambda a: a.wavelet.denoise("hard", scales=2, sigma=a.wavelet.estimate_noise()),
    "planes": lambda a: a.wavelet.atrous(2).wavelet.filter("wiener").wavelet.reconstruct(),
    "raw and clean data": lambda a: a.wavelet.deconvolve(np.ones(5), iterations=1),
    "split filters": lambda a: a.wavelet.fourier(2, wavelet="energy").wavelet.reconstruct(),
}


class File:
    """Read as a store is: by tasks that all depend on one handle."""

    dtype = np.dtype("f4")

    def __init__(self, *shape):
        self.shape, self.ndim = shape, len(shape)

    def __getitem__(self, place):
        shape = np.broadcast_to(0, self.shape)[place].shape
        return np.random.default_rng(0).standard_normal(shape, self.dtype)


@pytest.fixture
def small_cells(monkeypatch):
    """A cell of the noise model is held whole. These are as large as a chunk, as usual ones are."""
    monkeypatch.setattr(settings, "CELL_SAMPLES", 2**14)


def peak(result):
    with dask.config.set(scheduler="sync"), PeakBlocks() as blocks:
        result.sum().compute()
    return blocks.peak


@pytest.mark.parametrize("name", TWO_PASSES)
def test_statistics_do_not_pin_a_signal(name, small_cells):
    # At any length the split filters hold 40 or 58 chunks, as dask happens to order them.
    signal = image(da.from_array(File(2**14 * 300), 2**14))[5:]
    assert peak(TWO_PASSES[name](signal)) < signal.nbytes / 4


def test_deep_fourier_scales_hold_only_a_coarse_copy_of_a_longer_signal():
    short, long = (
        peak(image(da.from_array(File(2**14 * n), 2**14)).wavelet.fourier(8).wavelet.reconstruct())
        for n in (80, 320)
    )
    added = 4 * 2**14 * (320 - 80)
    assert long - short < added / 12  # the coarse copies, each 1/128 of it, and no more


def test_a_pyramid_s_split_filters_share_their_first_pass():
    reads = []
    strip = da.zeros((16, 6 * 600), chunks=600, dtype="f4").map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0), "f4")
    )
    image(strip).wavelet.pyramid(2, wavelet="energy").compute(scheduler="sync")
    assert len(reads) == 2 * 6


def test_two_passes_sweep_a_mosaic_row_by_row():
    mosaic = image(da.from_array(File(32 * 40, 32 * 40), 32))
    clean = mosaic.wavelet.denoise("hard", scales=1, noise="gaussian")
    assert peak(clean) / (mosaic.nbytes / 40) < 4


def test_the_noise_model_holds_no_more_of_a_taller_mosaic(small_cells):
    short, tall = (
        peak(image(da.from_array(File(144 * rows, 144 * 4), 144)).wavelet.denoise("hard", scales=1))
        for rows in (60, 120)
    )
    assert tall < 1.2 * short


@pytest.mark.parametrize("optimised", [False, True])
def test_passes_nest_whatever_dask_fuses(optimised):
    signal = image(da.random.default_rng(0).normal(size=17 * 100, chunks=100))
    once = signal.wavelet.denoise("soft", scales=2)
    once = once.copy(data=dask.optimize(once.data)[0]) if optimised else once
    expected = once.compute().wavelet.denoise("soft", scales=1)
    np.testing.assert_allclose(once.wavelet.denoise("soft", scales=1), expected, atol=1e-12)
