import numpy as np
import pytest
from helpers import MODES, cases, examples, image
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave

pytestmark = pytest.mark.filterwarnings("ignore:scale .* reaches", "ignore:All-NaN")
PADS = {"mirror": "reflect", "reflect": "symmetric", "nearest": "edge", "wrap": "wrap"}


def by_definition(values, scales, modes):
    smooth, lead = np.where(np.isfinite(values), values, np.nan), values.ndim - len(modes)
    for step in 2 ** np.arange(scales):
        taps = smooth[None]
        for axis, mode in enumerate(modes, lead + 1):
            n = taps.shape[axis]
            places = np.pad(np.arange(n), step, PADS[mode])
            taps = np.concatenate([taps.take(places[k * step :][:n], axis) for k in range(3)])
        smooth = np.where(np.isnan(smooth), np.nan, np.nanmedian(taps, axis=0))
    return smooth


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(700,), (40, 300), (9, 10, 11)])
def test_the_first_step_is_scipys(rng, mode, shape):
    values = image(rng.integers(0, 50, shape).astype("u2"))
    planes = values.wavelet.median(1, dims=values.dims, boundary=mode)
    assert_array_equal(planes.smooth, ndimage.median_filter(values, 3, mode=mode))


@examples(40)
@given(cases())
def test_any_chunks_gaps_and_boundaries(case):
    values, chunks, modes = case
    whole, lazy = (
        image(values, own).wavelet.median(4, dims=list(modes), boundary=modes)
        for own in (None, chunks)
    )
    assert lazy.smooth.chunks == chunks
    assert_allclose(whole.smooth, by_definition(values, 4, list(modes.values())), rtol=1e-6)
    assert_array_equal(lazy.detail, whole.detail)
    assert_allclose(
        lazy.wavelet.reconstruct(), np.where(np.isfinite(values), values, np.nan), rtol=1e-5
    )


def test_deep_scales_on_small_chunks(rng):
    values = rng.normal(size=3000)
    assert_array_equal(
        image(values, 100).wavelet.median(11).smooth, by_definition(values, 11, ["mirror"])
    )


def test_a_point_stays_in_the_first_plane():
    values = np.full((65, 65), 7.0)
    values[32, 32] += 1e6
    planes = image(values).wavelet.median(4)
    assert_array_equal(planes.detail[0], values - 7)
    assert not planes.detail[1:].any()


@pytest.mark.parametrize(
    ("shape", "scales"), [((2**20,), 10), ((1024, 1024), 6), ((96, 96, 96), 4)]
)
def test_noise_is_as_significant_as_a_gaussians(rng, shape, scales):
    noise = image(rng.normal(0, 2, shape).astype("f4"))
    support = noise.wavelet.median(scales, dims=noise.dims, boundary="wrap").wavelet.support(
        sigma=2
    )
    assert_allclose(support.mean(noise.dims), 0.0027, rtol=0.35)


def test_it_is_filtered_saved_and_drawn(tmp_path):
    sky = xwave.datasets.sky(128, chunks=50)
    xwave.save(sky.image.wavelet.median(4), tmp_path / "planes.zarr")
    planes = xwave.open_transform(tmp_path / "planes.zarr")
    assert (planes.attrs["transform"], planes.attrs["xwave_format"]) == ("median", 1)
    clean = planes.wavelet.filter("hard").wavelet.reconstruct()
    assert (clean - sky.truth).std() < 0.5 * (sky.image - sky.truth).std()
    assert sum(bool(axes.images) for axes in planes.wavelet.plot().axes) == 5
