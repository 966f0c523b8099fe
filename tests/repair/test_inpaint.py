import numpy as np
import pytest
import xarray as xr
from helpers import cases, clouds, examples, image
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage


def holes(shape, rng):
    mask = ndimage.binary_dilation(rng.random(shape) < 0.001, iterations=4)
    mask[..., 40:42] = True
    return mask


def error(truth, mask, **options):
    data = image(np.where(mask, np.nan, truth))
    return np.sqrt(
        np.mean((data.wavelet.inpaint(dims=data.dims, **options).values - truth)[mask] ** 2)
    )


@examples(40)
@given(cases(dtypes=("f4", "f8", "i2")))
def test_valid_pixels_stay_in_any_chunks(case):
    values, chunks, modes = case
    whole, lazy = (
        image(values, c).wavelet.inpaint(dims=list(modes), boundary=modes) for c in (None, chunks)
    )
    valid = np.isfinite(values)
    assert (lazy.chunks, lazy.dtype) == (chunks, np.result_type(values, "f4"))
    assert_array_equal(lazy, whole)
    assert_array_equal(whole.values[valid], values[valid])
    any_data = valid.any(axis=tuple(range(-len(modes), 0)), keepdims=True)
    assert_array_equal(abs(whole.values - 50) < 100, np.broadcast_to(any_data, values.shape))


def test_no_seams_between_tiles_on_a_cluster(rng, cluster, no_compute):
    truth = clouds((60, 1400), 4).astype("f4")
    data = np.where(holes(truth.shape, rng), np.nan, truth)
    data[20:26, 508:516] = np.nan
    with no_compute():
        lazy = image(data, (25, 300)).wavelet.inpaint()
    assert_array_equal(lazy, image(data).wavelet.inpaint())
    assert_allclose(
        lazy[20:26, 508:516], image(data[:, 400:600]).wavelet.inpaint()[20:26, 108:116], atol=0.1
    )


@pytest.mark.parametrize("shape", [(5000,), (200, 200), (40, 40, 60)])
def test_a_smooth_image_goes_on_and_noise_does_not(rng, shape):
    mask = holes(shape, rng)
    assert error(clouds(shape, 6), mask) < 0.1
    assert error(rng.normal(size=shape), mask) < 1.12


def test_a_ridge_keeps_its_direction():
    y, x = np.indices((100, 100))
    waves, mask = np.sin((x + y) * 0.6), abs(x - 50) < 2
    across = np.where(mask, 0.5 * (waves[:, [48]] + waves[:, [52]]), waves)
    assert error(waves, mask) < 0.3 * np.sqrt(np.mean((across - waves)[mask] ** 2))


@pytest.mark.parametrize(("scales", "reach"), [(1, 2), (3, 14), (5, 62)])
def test_what_the_scales_do_not_reach_stays_a_gap(scales, reach):
    values = np.ones((30, 900))
    values[:, 450:] = np.nan
    filled = image(values, 200).wavelet.inpaint(scales)
    assert_allclose(
        filled, np.broadcast_to(np.where(np.arange(900) < 450 + reach, 1, np.nan), (30, 900))
    )


def test_a_wrapped_axis_is_filled_from_its_other_end():
    values = np.tile(np.cos(np.arange(120) * np.pi / 60 + 1), (20, 1))
    mask = np.broadcast_to(np.arange(120) < 8, values.shape)
    assert error(values, mask, boundary={"x": "wrap"}) < 0.3 * error(values, mask)


@pytest.mark.parametrize("unit", [1e-30, -1e30])
def test_units_are_invisible(rng, unit):
    data = image(np.where(holes((80, 80), rng), np.nan, clouds((80, 80), 3)).astype("f4"))
    assert_allclose((unit * data).wavelet.inpaint() / unit, data.wavelet.inpaint(), atol=1e-4)


def test_each_variable_of_a_dataset():
    one = image([[1.0, np.nan, 1]] * 3)
    filled = xr.Dataset({"a": one, "b": 2 * one, "note": 5}).wavelet.inpaint()
    assert_allclose([filled.a.sum(), filled.b.sum(), filled.note], [9, 18, 5])


@pytest.mark.parametrize("scales", [0, 9, 2.5])
def test_bad_scales(scales):
    with pytest.raises((ValueError, TypeError), match="scales"):
        image(np.ones((9, 9))).wavelet.inpaint(scales)
