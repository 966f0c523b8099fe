import numpy as np
import pytest
import pywt
from helpers import MODES, cases, examples, image
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xwave

pytestmark = pytest.mark.filterwarnings("ignore:scale .* reaches")
WAVELETS = ["haar", "db2", "db4", "db20", "sym5", "coif3", "bior3.1", "bior4.4", "rbio1.3"]


@pytest.mark.parametrize("wavelet", WAVELETS)
@pytest.mark.parametrize("shape", [(64,), (24, 40), (8, 16, 8)])
@pytest.mark.filterwarnings("ignore:norm=True")
def test_it_equals_pywavelets(rng, wavelet, shape):
    values = image(rng.normal(size=shape), 13)
    planes = values.wavelet.swt(3, dims=values.dims, wavelet=wavelet, boundary="wrap").compute()
    smooth, *levels = pywt.swtn(values.values, wavelet, 3, norm=True, trim_approx=True)
    assert_allclose(planes.smooth, smooth, atol=1e-12)
    for scale, level in zip((3, 2, 1), levels):
        assert sorted(level) == planes.band.values.tolist()
        assert_allclose(
            planes.detail.sel(scale=scale), [level[b] for b in sorted(level)], atol=1e-12
        )


@pytest.mark.parametrize(("mode", "pad"), [*zip(MODES, ["reflect", "symmetric", "edge", "wrap"])])
def test_the_boundary_is_that_of_a_padded_signal(rng, mode, pad):
    values = rng.normal(size=37)
    ((smooth, detail),) = pywt.swt(np.pad(values, (8, 9), pad), "sym4", 1, norm=True)
    planes = image(values).wavelet.swt(1, wavelet="sym4", boundary=mode)
    assert_allclose([planes.smooth, planes.detail[0, 0]], [smooth[8:-9], detail[8:-9]], atol=1e-12)


@examples(50)
@given(cases(), st.sampled_from(WAVELETS), st.integers(1, 3))
def test_any_length_chunks_gaps_and_boundaries(case, wavelet, scales):
    values, chunks, modes = case
    whole, lazy = (
        image(values, own).wavelet.swt(scales, dims=list(modes), wavelet=wavelet, boundary=modes)
        for own in (None, chunks)
    )
    assert lazy.smooth.chunks == chunks
    tolerance = 2e-3 if values.dtype == "f4" else 1e-7
    assert_allclose(lazy.detail, whole.detail, atol=tolerance)
    for planes in (whole, lazy):
        restored = planes.wavelet.reconstruct()
        assert restored.dtype == values.dtype
        assert_allclose(restored, np.where(np.isfinite(values), values, np.nan), atol=tolerance)


@pytest.mark.parametrize("mode", MODES)
def test_every_wavelet_has_a_stable_inverse(rng, mode):
    values = image(rng.normal(size=211).astype("f4"))
    for wavelet in sorted({*pywt.wavelist(kind="discrete")} - {"dmey"}):
        planes = values.wavelet.swt(4, wavelet=wavelet, boundary=mode)
        assert_allclose(planes.wavelet.reconstruct(), values, atol=3e-5, err_msg=wavelet)


def test_the_variance_is_the_modwts(rng):
    values = rng.normal(size=256).cumsum()
    found = image(values, 100).wavelet.swt(4, boundary="wrap").wavelet.variance()
    smooth, *details = pywt.swt(values, "db2", 4, norm=True, trim_approx=True)
    assert_allclose(found.detail, np.mean(np.square(details[::-1]), axis=1))
    assert_allclose(found.smooth, smooth.var())


@pytest.mark.parametrize("wavelet", ["db2", "bior2.2"])
def test_the_noise_levels(rng, wavelet):
    planes = image(rng.normal(0, 3, (512, 512))).wavelet.swt(3, wavelet=wavelet)
    assert_allclose(planes.wavelet.support(k=2).mean(["y", "x"]), 0.0455, rtol=0.15)


@pytest.mark.parametrize("name", ["planes.zarr", "planes.nc"])
def test_it_is_filtered_saved_and_drawn(tmp_path, name):
    sky = xwave.datasets.sky(128, chunks=50)
    xwave.save(sky.image.wavelet.swt(3, wavelet="sym4"), tmp_path / name)
    planes = xwave.open_transform(tmp_path / name)
    assert (planes.attrs["transform"], planes.attrs["xwave_format"]) == ("swt", 1)
    clean = planes.wavelet.filter("hard").wavelet.reconstruct()
    assert (clean - sky.truth).std() < 0.5 * (sky.image - sky.truth).std()
    assert sum(bool(axes.images) for axes in planes.wavelet.plot().axes) == 10


def test_an_unknown_wavelet():
    with pytest.raises(ValueError, match="unknown wavelet"):
        image(np.ones(20)).wavelet.swt(wavelet="morl")
