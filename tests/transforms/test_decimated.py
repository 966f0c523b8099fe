import numpy as np
import pytest
import pywt
import xarray as xr
from helpers import cases, image, planes_of
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.kernels import threads

SCHEMES = [
    "haar",
    "cdf53",
    "cdf97",
    "db2",
    [("predict", [-0.1, 0.6, 0.6, -0.1]), ("update", [0.3], 2)],
]


@given(
    cases(smallest=6, gaps=False, dtypes=["f8", "i4"]),
    st.sampled_from(["haar", "db2", "db3", "sym8", "coif1", "bior2.2", "rbio3.1"]),
    st.sampled_from(["symmetric", "periodization", "reflect", "constant", "periodic"]),
    st.integers(1, 4),
)
def test_dwt_equals_pywavelets(monkeypatch, no_compute, case, wavelet, mode, scales):
    values, chunks, dims = case
    axes = range(-len(dims), 0)
    scales = min(scales, pywt.dwtn_max_level(values.shape, wavelet, axes))
    assume(scales)
    smooth, *details = pywt.wavedecn(values, wavelet, mode, scales, axes)
    monkeypatch.setattr(threads, "TILE", 100)
    for source in (image(values), image(values, chunks)):
        with no_compute():
            tree = source.wavelet.dwt(scales, dims=dims, wavelet=wavelet, mode=mode)
            back = tree.wavelet.reconstruct()
        tree = tree.compute()
        assert_allclose(tree["smooth"].smooth, smooth, atol=1e-10)
        for level, bands in enumerate(details[::-1], 1):
            for key, expected in bands.items():
                assert_allclose(tree[f"scale_{level}"].detail.sel(band=key), expected, atol=1e-10)
        assert_allclose(back, values, atol=1e-8)


@given(
    cases(smallest=2, dtypes=["f8", "u1", ">i2", "i8"]), st.sampled_from(SCHEMES), st.integers(1, 4)
)
def test_lifting_is_exact_in_any_chunks(case, scheme, scales):
    values, chunks, dims = case
    scales = min(scales, int(np.log2(min(values.shape[-len(dims) :]))))
    integer = values.dtype.kind != "f"
    whole, lazy = (
        image(values, c).wavelet.lifting(scales, dims=dims, scheme=scheme, integer=integer)
        for c in (None, chunks)
    )
    for ours, expected in zip(planes_of(lazy.compute()), planes_of(whole)):
        assert_array_equal(ours, expected)
        assert (ours.dtype.kind == "i") == integer
    back = lazy.wavelet.reconstruct()
    assert back.dtype.name == values.dtype.name
    assert_allclose(
        back, np.where(np.isfinite(values), values, np.nan), atol=0 if integer else 1e-9, rtol=0
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "i8", "u8"])
def test_integer_lifting_is_lossless_over_the_whole_range(rng, tmp_path, scheme, dtype):
    values = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (37, 50), dtype, endpoint=True)
    xwave.save(image(values).wavelet.lifting(4, scheme=scheme, integer=True), tmp_path / "a.zarr")
    assert_array_equal(
        xwave.open_transform(tmp_path / "a.zarr").wavelet.reconstruct(), values, strict=True
    )


@pytest.mark.parametrize(
    ("scheme", "wavelet"),
    [("haar", "haar"), ("cdf53", "bior2.2"), ("cdf97", "bior4.4"), ("db2", "db2")],
)
def test_lifting_equals_its_filter_bank(rng, scheme, wavelet):
    values = rng.normal(size=64)
    detail, smooth = planes_of(image(values).wavelet.lifting(1, scheme=scheme))
    if scheme == "db2":  # its steps pair the samples one further on
        low, high = pywt.dwt(np.roll(values, -1), wavelet, "periodization")
        high = np.roll(high, 1)
    else:
        low, high = pywt.dwt(values, wavelet, "periodization")
    assert_allclose(smooth[4:-4], low[4:-4], atol=1e-9)
    assert_allclose(detail[0, 4:-4], high[4:-4], atol=1e-9)


def test_integer_cdf53_is_that_of_jpeg_2000(rng):
    x = rng.integers(-99, 99, 21)
    d = x[1::2] - (x[:-1:2] + x[2::2]) // 2
    s = x[::2] + (np.r_[d[0], d] + np.r_[d, d[-1]] + 2) // 4
    detail, smooth = planes_of(image(x).wavelet.lifting(1, integer=True))
    assert_array_equal(detail[0], [*d, 0])
    assert_array_equal(smooth, s)


@pytest.mark.parametrize("method", ["hard", "soft"])
def test_thresholds_equal_pywavelets(rng, method):
    values = rng.normal(size=(50, 61))
    tree = image(values, 20).wavelet.dwt(2)
    for ours, plane in zip(planes_of(tree.wavelet.filter(method, sigma=0.5)), planes_of(tree)[:2]):
        assert_allclose(ours, pywt.threshold(plane.values, 1.5, method), atol=1e-12)


@pytest.mark.parametrize(
    "make", [lambda w: w.dwt(2, wavelet="bior3.1"), lambda w: w.lifting(2, integer=True)]
)
def test_noise_levels_of_biorthogonal_bands(rng, make):
    support = make(image(rng.normal(0, 100, (700, 700)).astype(int)).wavelet).wavelet.support(k=2)
    for mask in planes_of(support):
        assert_allclose(mask.mean(["y", "x"]), 0.0455, rtol=0.12)


@pytest.mark.parametrize("sigma", [None, "per_scale"])
def test_bands_in_chunks_of_their_own(rng, sigma):
    tree = image(rng.normal(size=(60, 60))).wavelet.dwt(2, wavelet="bior2.2")
    results = (t.wavelet.filter("wiener", sigma=sigma) for t in (tree, tree.chunk(band=1)))
    assert_allclose(*(result.wavelet.reconstruct() for result in results), atol=1e-9)


def test_an_image_with_bands_of_its_own_and_a_custom_bank(rng):
    cube = xr.DataArray(rng.normal(size=(3, 20, 20)), {"band": [1, 2, 3]}, ["band", "y", "x"])
    tree = cube.wavelet.dwt(
        1, wavelet=pywt.Wavelet("mine", pywt.Wavelet("db3").filter_bank), boundary="mirror"
    )
    assert tree["scale_1"].detail.dims == ("wavelet_band", "band", "y", "x")
    xr.testing.assert_allclose(tree.wavelet.reconstruct(), cube)
    with pytest.raises(ValueError, match="cannot be cut"):
        tree.isel(x=slice(5)).wavelet.reconstruct()
    with pytest.raises(ValueError, match="needs every wavelet_band"):
        tree.isel(wavelet_band=[0]).wavelet.reconstruct()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("dwt", {"wavelet": "db99"}, "unknown wavelet 'db99'"),
        ("dwt", {"wavelet": "morl"}, "unknown wavelet"),
        ("dwt", {"scales": 4}, "more levels.*at most 3"),
        ("dwt", {"mode": "smooth"}, "unknown mode"),
        ("lifting", {"scales": 6}, "more levels.*at most 5"),
        ("lifting", {"scheme": "cdf22"}, "unknown scheme"),
        ("lifting", {"scheme": [("guess", [1])]}, "unknown kind of step"),
        ("lifting", {"integer": True}, "needs integer data"),
    ],
)
def test_bad_arguments(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(image(np.ones((32, 32))).wavelet, method)(**options)
