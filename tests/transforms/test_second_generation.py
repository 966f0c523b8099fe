import numpy as np
import pytest
from helpers import B3, MODES, chunkings, examples, image, scipy_atrous, snr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave
from xwave.denoising.methods import METHODS
from xwave.kernels.window import whole
from xwave.transforms.atrous.transform import SecondAtrous

pytestmark = pytest.mark.filterwarnings("ignore:scale . reaches")


@pytest.mark.parametrize("mode", MODES)
def test_the_definition(rng, mode):
    values = rng.normal(size=(40, 50))
    planes = image(values).wavelet.atrous(3, generation=2, boundary=mode)
    levels = [scipy_atrous(values, j, modes=[mode] * 2)[1] if j else values for j in range(4)]
    for j, detail in enumerate(planes.detail):
        holes = np.zeros(4 * 2**j + 1)
        holes[:: 2**j] = B3
        again = ndimage.correlate(levels[j + 1], np.outer(holes, holes), mode=mode)
        assert_allclose(detail, levels[j] - again, atol=1e-12)


@examples(25)
@given(
    chunkings((6, 30, 70)),
    st.sampled_from(MODES),
    st.sampled_from(["x", "yx", "zyx"]),
    st.integers(1, 6),
)
def test_chunks_gaps_and_reconstruction(chunks, mode, dims, scales):
    values = np.random.default_rng(0).normal(size=(6, 30, 70))
    values[2:, 5:12, 30:45] = np.nan
    options = {"generation": 2, "boundary": mode, "dims": list(dims)}
    planes, lazy = (image(values, c).wavelet.atrous(scales, **options) for c in (None, chunks))
    assert_array_equal(lazy.detail, planes.detail)
    assert_allclose(lazy.wavelet.reconstruct(), values, atol=1e-12)


def test_selections_add_up(rng):
    planes = image(rng.normal(size=(40, 50))).wavelet.atrous(3, generation=2)
    parts = [planes.sel(scale=[s]).wavelet.reconstruct(smooth=s == 1) for s in (1, 2, 3)]
    assert_allclose(sum(parts), planes.wavelet.reconstruct(), atol=1e-12)


@pytest.mark.parametrize("mode", MODES)
def test_noise_levels_are_the_operator_s_row_norms(mode):
    rows = image(np.eye(60)).wavelet.atrous(3, dims="x", generation=2, boundary=mode).detail
    levels = SecondAtrous(("x",), mode, 3).noise_levels(
        [1, 2, 3], whole([60], [mode]), np.zeros(60), np.ones(1)
    )
    assert_allclose(np.broadcast_to(levels, (3, 60)), np.sqrt((rows**2).sum("y")), rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_every_filter(method):
    sky = xwave.datasets.sky(128)
    clean = sky.image.wavelet.denoise(method, scales=4, generation=2)
    assert snr(sky.truth, clean) > snr(sky.truth, sky.image) + 4
    filtered = sky.image.wavelet.atrous(4, generation=2).wavelet.filter(method)
    assert_allclose(filtered.wavelet.reconstruct(), clean, atol=1e-3)


def test_no_dark_ring():
    star = image(30 * np.exp(-(np.hypot(*np.ogrid[-64:64, -64:64]) ** 2) / 2)).wavelet
    first, second = (star.denoise("hard", sigma=1, k=5, generation=g).min() for g in (1, 2))
    assert first < -0.1
    assert second > first / 20


def test_it_is_stored_under_a_name_of_its_own(rng, tmp_path):
    values = rng.normal(size=(40, 50))
    xwave.save(image(values, 20).wavelet.atrous(3, generation=2), tmp_path / "a.zarr")
    planes = xwave.open_transform(tmp_path / "a.zarr")
    assert (planes.attrs["transform"], planes.attrs["generation"]) == ("atrous2", 2)
    assert_allclose(planes.wavelet.reconstruct(), values, atol=1e-12)
    with pytest.raises(ValueError, match="generation"):
        image(values).wavelet.atrous(generation=3)
