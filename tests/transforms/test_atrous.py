import json
import multiprocessing
import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import B3, MODES, cases, image, scipy_atrous
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.kernels import grid, threads
from xwave.transforms.atrous import cascade

pytestmark = pytest.mark.filterwarnings("ignore:scale .* reaches")

KERNELS = [("b3", B3), ("linear", [1, 2, 1]), ([1, 0, 2, 5, 2, 0, 1],) * 2, ([0.1, 0.7, 0.1],) * 2]


@given(cases(dtypes=("f4", "f8", "u1", ">i2", "i4")), st.integers(1, 6), st.sampled_from(KERNELS))
def test_equals_scipy(case, scales, kernel):
    values, _, modes = case
    planes = image(values).wavelet.atrous(scales, dims=modes, kernel=kernel[0], boundary=modes)
    detail, smooth = scipy_atrous(values, scales, kernel[1], list(modes.values()))
    assert planes.detail.dtype == planes.smooth.dtype == np.result_type(values.dtype, "f4")
    tolerance = 1000 * np.finfo(planes.detail.dtype).eps
    assert_allclose(planes.detail, detail, atol=tolerance)
    assert_allclose(planes.smooth, smooth, atol=tolerance)


@pytest.mark.parametrize("small_window", [0, 2**17], ids=["an exchange a step", "shared exchange"])
@given(cases(), st.integers(1, 7), st.sampled_from(KERNELS))
def test_chunks_and_tiles_change_no_bit(monkeypatch, small_window, case, scales, kernel):
    values, chunks, modes = case
    options = {"dims": modes, "kernel": kernel[0], "boundary": modes}
    whole = image(values).wavelet.atrous(scales, **options)
    with monkeypatch.context() as patch:
        patch.setattr(grid, "SMALL_WINDOW", small_window)
        patch.setattr(threads, "TILE", 50)
        lazy = image(values, chunks).wavelet.atrous(scales, **options)
        tiled = image(values).wavelet.atrous(scales, **options)
    assert lazy.detail.chunks == ((1,) * scales, *chunks)
    assert lazy.smooth.chunks == chunks
    xr.testing.assert_identical(lazy.compute(), whole)
    xr.testing.assert_identical(tiled, whole)


@pytest.mark.parametrize("mode", MODES)
def test_narrow_halos_come_from_rims(rng, mode):
    values = rng.normal(size=(300, 257))
    values[100:140, 120:131] = np.nan
    lazy = image(values, 128).wavelet.atrous(3, boundary=mode)
    xr.testing.assert_identical(lazy.compute(), image(values).wavelet.atrous(3, boundary=mode))


def test_ten_scales_on_chunks_of_512(rng):
    values = rng.normal(size=(1100, 1537)).astype("f4")
    xr.testing.assert_identical(
        image(values, 512).wavelet.atrous(10).compute(), image(values).wavelet.atrous(10)
    )


def test_the_edge_is_continued_anew_at_every_scale(rng):
    """Sparse2D's rule, by plain index arithmetic. Padding once would give other planes."""
    values = rng.normal(100, 30, (40, 56)).astype("f4")
    planes = image(values, 17).wavelet.atrous(4, boundary="continuity")
    finer = values.astype(float)
    for j, detail in enumerate(planes.detail):
        y, x = (np.clip(np.arange(n)[:, None] + 2**j * np.r_[-2:3], 0, n - 1) for n in finer.shape)
        coarser = np.einsum("yixk,i,k->yx", finer[y][:, :, x], B3, B3)
        assert_allclose(detail, finer - coarser, atol=3e-4)
        finer = coarser
    assert_allclose(planes.smooth, finer, atol=3e-4)
    padded = image(np.pad(values, 30, "edge")).wavelet.atrous(4).smooth[30:-30, 30:-30]
    assert abs(padded - finer).max() > 1


def test_equals_sparse2d(real):
    stored = np.load(real("sparse2d_b3_nearest.npz"))
    planes = image(stored["image"], 17).wavelet.atrous(4, boundary="continuity")
    assert_allclose(planes.detail, stored["detail"], atol=3e-4)
    assert_allclose(planes.smooth, stored["smooth"], atol=3e-4)


@pytest.mark.parametrize("name", ["ngc2997.fits", "1904-66_SIN.fits"])
def test_real_images_sum_back(real, name):
    from astropy.io import fits

    values = fits.getdata(real(name))
    back = image(values, 100).wavelet.atrous().wavelet.reconstruct()
    assert_allclose(back, values, atol=3e-7 * np.nanmax(values))


def test_one_gap_stays_one_gap(rng):
    values = rng.normal(size=(128, 128))
    values[64, 63] = np.inf
    planes = image(values, 64).wavelet.atrous()
    assert_array_equal(np.isnan(planes.detail), np.broadcast_to(np.isinf(values), (5, 128, 128)))
    assert int(planes.wavelet.reconstruct().isnull().sum()) == 1


def test_masked_values_are_gaps(rng):
    values = np.ma.masked_greater(rng.normal(size=(40, 40)), 2)
    assert_array_equal(
        image(values, 16).wavelet.atrous(2).detail,
        image(values.filled(np.nan)).wavelet.atrous(2).detail,
    )


def test_a_kernel_without_a_centre_keeps_lone_pixels():
    planes = image([np.nan, np.nan, 3.0, np.nan, np.nan]).wavelet.atrous(1, kernel=[1, 0, 1])
    assert planes.smooth[2] == 3


@pytest.mark.parametrize("chunks", [None, 16])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", ">i2", ">f4", "f2", "?"])
def test_any_dtype_view_acts_as_its_values(rng, dtype, chunks):
    values = rng.integers(0, 2 if dtype == "?" else 256, (30, 41)).astype(dtype).T[::-1]
    values.flags.writeable = False
    detail = image(values, chunks).wavelet.atrous(3).detail.compute()
    assert detail.dtype.isnative
    assert_allclose(detail, scipy_atrous(values, 3)[0], atol=1e-4)


def test_blocks_that_belie_their_declared_byte_order(rng):
    values = rng.normal(size=(40, 40))
    liar = da.from_array(values, 16).map_blocks(lambda block: block.astype(">f8"), dtype="<f8")
    assert_array_equal(image(liar).wavelet.atrous(3).detail, image(values).wavelet.atrous(3).detail)


@pytest.mark.parametrize("shape", [(516, 862), (3, 451), (7,), (1, 50), (5, 9, 14)])
def test_any_size_comes_back(rng, shape):
    source = image(rng.normal(size=shape))
    xr.testing.assert_allclose(
        source.wavelet.atrous(3, dims=source.dims).wavelet.reconstruct(), source
    )


@pytest.mark.parametrize(("length", "chunk"), [(138, 64), (1030, 256), (65, 64)])
def test_to_zarr_takes_the_chunks_as_they_are(rng, tmp_path, length, chunk):
    source = image(rng.normal(size=(length, 70)), chunk)
    source.wavelet.atrous().to_zarr(tmp_path / "planes.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "planes.zarr", consolidated=False)
    assert stored.smooth.chunks == source.chunks
    xr.testing.assert_allclose(stored.wavelet.reconstruct(), source)


@pytest.mark.parametrize(("shape", "scales"), [((2, 5), 5), ((16, 16), 6)])
def test_too_many_scales_warn_and_give_the_defined_result(rng, shape, scales):
    values = rng.normal(size=shape)
    with pytest.warns(UserWarning, match="reaches") as caught:
        planes = image(values).wavelet.atrous(scales)
    assert caught[0].filename == __file__
    assert_allclose(planes.detail, scipy_atrous(values, scales)[0], atol=1e-12)


def test_the_array_wraps_not_each_chunk(rng):
    values = rng.normal(size=(32, 32))
    planes = image(values, 16).wavelet.atrous(3, boundary="periodic")
    assert_allclose(planes.detail, scipy_atrous(values, 3, modes=["wrap"] * 2)[0], atol=1e-12)


@pytest.mark.parametrize("mode", MODES)
def test_one_edge_reaches_the_other_only_with_wrap(mode):
    smooth = image([5.0, 4, 3, 0, 0, 0, 0, 0]).wavelet.atrous(1, boundary=mode).smooth
    assert (smooth[-1] != 0) == (mode == "wrap")


@pytest.mark.parametrize(("read", "write"), [(2, 3), (3, 2)])
def test_packing_and_codecs_are_not_inherited(rng, tmp_path, read, write):
    source = image(rng.uniform(0, 100, (20, 30))).assign_coords(x=np.arange(30.0)).rename("a")
    packing = {"a": {"dtype": "uint16", "scale_factor": 0.5, "_FillValue": 65535}}
    source.to_zarr(tmp_path / "in.zarr", encoding=packing, zarr_format=read, consolidated=False)
    planes = xr.open_zarr(tmp_path / "in.zarr", consolidated=False).a.wavelet.atrous(2)
    planes.to_zarr(tmp_path / "out.zarr", zarr_format=write, consolidated=False)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "out.zarr", consolidated=False), planes)


def test_labels_carry_over_and_the_input_is_untouched(rng):
    source = xr.DataArray(
        rng.normal(size=(9, 12, 3)),
        {"Latitude": np.arange(9), "lon": np.arange(12), "band": list("rgb")},
        name="sst",
        attrs={"units": "K"},
    ).assign_coords(area=(("Latitude", "lon"), np.ones((9, 12))), epoch=2000)
    source.lon.encoding["chunks"] = (4,)
    before = source.copy(deep=True)
    planes = source.wavelet.atrous(2, kernel=np.array([1, 2, 1]), boundary={"lon": "wrap"})
    assert planes.detail.dims == ("scale", *source.dims)
    assert json.loads(json.dumps(planes.attrs))["dims"] == ["Latitude", "lon"]
    back = planes.wavelet.reconstruct()
    xr.testing.assert_allclose(back, source)
    assert (back.name, back.attrs, planes.detail.units) == ("sst", source.attrs, "K")
    xr.testing.assert_identical(source, before)
    assert source.lon.encoding == {"chunks": (4,)}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("scales", [1, 2, 4])
def test_a_cube_in_memory_equals_one_in_chunks(rng, mode, scales):
    """Along each axis, some block lies beyond another's halo of up to 30."""
    values, options = rng.normal(size=(95, 98, 100)), {"dims": list("zyx"), "boundary": mode}
    whole, lazy = (image(values, c).wavelet.atrous(scales, **options) for c in (None, (30, 34, 32)))
    xr.testing.assert_identical(whole, lazy.compute())


def test_default_dims_skip_those_of_length_one():
    source = xr.DataArray(np.ones((3, 8, 9, 1)), dims=list("abcd"))
    assert source.wavelet.atrous(1).attrs["dims"] == ["b", "c"]


def test_reconstruct_weights_and_selections(rng):
    planes = image(rng.normal(size=(30, 30)), 16).wavelet.atrous(3)
    w, smooth = planes.detail.values, planes.smooth.values
    assert_allclose(planes.wavelet.reconstruct(weights=[0, 2, 1]), 2 * w[1] + w[2] + smooth)
    assert_allclose(planes.sel(scale=[3, 1]).wavelet.reconstruct(smooth=False), w[0] + w[2])
    assert_allclose(planes.sel(scale=2).wavelet.reconstruct(), w[1] + smooth)
    assert planes.detail.sel(scale=2).wavelet.atrous(1).sizes["scale"] == 1
    with pytest.raises(ValueError, match="each of the 3 scales, got 2"):
        planes.wavelet.reconstruct(weights=[1, 2])
    with pytest.raises(ValueError, match="not an xwave transform"):
        planes.drop_attrs().wavelet.reconstruct()
    with pytest.raises(ValueError, match="Upgrade"):
        planes.assign_attrs(xwave_format=2).wavelet.reconstruct()


def test_one_scale_runs_no_deeper_exchange(monkeypatch, no_compute):
    steps, transform = [], cascade.transform
    monkeypatch.setattr(cascade, "transform", lambda *a: steps.append(a[3]) or transform(*a))
    with no_compute():
        planes = image(da.ones((1024, 1024), chunks=512)).wavelet.atrous(8)
        planes.wavelet.reconstruct()
    planes.detail.sel(scale=[2, 3]).compute()
    assert steps == [range(6)] * 4


def test_on_worker_processes(cluster):
    source = xwave.datasets.sky((300, 200), chunks=128).image
    xr.testing.assert_identical(
        source.wavelet.atrous().compute(), source.compute().wavelet.atrous()
    )


def test_works_where_no_cache_can_be_written():
    script = (
        "import xarray, xwave; print(xarray.DataArray([2.0] * 9).wavelet.atrous(1).smooth.item(0))"
    )
    # With only this locator numba finds no folder, as in a read-only install without a home.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"2.0"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scales": 0}, "from 1 to 16, got 0"),
        ({"scales": 2.5}, "got 2.5"),
        ({"scales": True}, "got True"),
        ({"scales": 10**9}, "from 1 to 16"),
        ({"dims": "q"}, "unknown dim 'q'"),
        ({"dims": ["x", "x"]}, "different"),
        ({"dims": []}, "1, 2 or 3"),
        ({"kernel": "b4"}, "unknown kernel 'b4'.*'b3'"),
        ({"kernel": [1, 1]}, "odd"),
        ({"kernel": [1, 2, 3]}, "symmetric"),
        ({"kernel": [-1, 4, -1]}, "negative"),
        ({"kernel": [0, 0, 0]}, "zero"),
        ({"kernel": [1, np.nan, 1]}, "finite"),
        ({"boundary": "zero"}, "unknown boundary 'zero'.*'mirror'"),
        ({"boundary": {"t": "wrap"}}, "boundary names"),
    ],
)
def test_bad_arguments_fail_at_the_call(no_compute, options, message):
    with no_compute(), pytest.raises((ValueError, TypeError), match=message):
        image(da.ones((8, 8))).wavelet.atrous(**options)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (image(np.ones((0, 4))), "empty"),
        (xr.DataArray(1.0), "scalar"),
        (image([1j, 2]), "complex"),
        (image(["a", "b"]), "not numeric"),
        (xr.DataArray(np.ones((2, 9)), dims=["scale", "x"]), "rename"),
    ],
)
def test_bad_data_fails_at_the_call(source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        source.wavelet.atrous()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_gets_threads_of_its_own():
    ones = image(np.ones((2048, 1024), "f4"))
    ones.wavelet.atrous(2)
    child = multiprocessing.get_context("fork").Process(target=ones.wavelet.atrous, args=[2])
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
