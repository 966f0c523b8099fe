"""What users of xarray take for granted."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import image
from numpy.testing import assert_allclose

import xwave


@pytest.fixture
def climate(rng):
    coords = {
        "time": pd.date_range("2000", periods=40),
        "lat": ("lat", np.arange(32) / 2, {"units": "degrees_north", "bounds": "lat_bounds"}),
        "lon": ("lon", np.arange(48.0), {"units": "degrees_east"}),
    }
    variables = {
        "sst": (list(coords), 280 + rng.normal(size=(40, 32, 48)), {"units": "K"}),
        "depth": (["lat", "lon"], rng.normal(size=(32, 48))),
        "index": ("time", rng.normal(size=40)),
        "lat_bounds": (["lat", "side"], rng.normal(size=(32, 2))),
    }
    return xr.Dataset(variables, coords, {"title": "a model"})


def test_image_methods_map_over_variables(climate, no_compute):
    with no_compute():
        clean = climate.chunk().wavelet.denoise("hard", scales=2, sigma={"sst": 1, "depth": 2})
    wanted = {
        n: climate[n].wavelet.denoise("hard", scales=2, sigma=s)
        for n, s in (("sst", 1), ("depth", 2))
    }
    xr.testing.assert_identical(clean, climate.assign(wanted))
    assert set(climate.wavelet.estimate_noise()) == {"sst", "depth"}
    assert "variable" in climate.isel(time=0).wavelet.detect()
    assert set(climate.wavelet.cwt([2], wavelet="morlet").wavelet.power().children) == {
        "sst",
        "index",
    }
    with pytest.raises(ValueError, match="no numeric variable"):
        climate.wavelet.denoise(dims="height")


@pytest.mark.parametrize("name", ["planes.zarr", "planes.nc"])
@pytest.mark.parametrize("method", ["atrous", "dwt", "pyramid"])
def test_a_tree_of_transforms(climate, tmp_path, method, name):
    tree = getattr(climate.wavelet, method)(2)
    assert {"sst", "depth"} <= set(tree.children) <= {"sst", "depth", "unchanged"}
    xwave.save(tree, tmp_path / name)
    for each in (tree, xwave.open_transform(tmp_path / name)):
        rebuilt = each.wavelet.reconstruct()
        xr.testing.assert_allclose(rebuilt.reset_coords(), climate, atol=1e-3)
        assert rebuilt.attrs == climate.attrs
    alone = getattr(climate.depth.wavelet, method)(2).wavelet.filter("soft", sigma=1)
    filtered = tree.wavelet.filter("soft", sigma=1)
    xr.testing.assert_identical(filtered.wavelet.reconstruct().depth, alone.wavelet.reconstruct())


@pytest.mark.parametrize(
    ("dims", "marks", "chosen"),
    [
        (["j", "i", "k"], {"j": {"axis": "Y"}, "i": {"axis": "X"}}, "ji"),
        (
            ["j", "k", "i"],
            {"j": {"standard_name": "latitude"}, "i": {"units": "degrees_east"}},
            "ji",
        ),
        (["j", "i", "time"], {}, "ji"),
        (["j", "i", "channel"], {}, "ji"),
        (["j", "i", "k"], {"k": {"units": "days since 2000-01-01"}}, "ji"),
        (["j", "i", "k"], {}, "ik"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_default_dims(dims, marks, chosen):
    cube = xr.DataArray(
        np.ones((9, 9, 9)), {d: (d, np.arange(9), marks.get(d)) for d in dims}, dims
    )
    assert cube.wavelet.atrous(1).attrs["dims"] == list(chosen)


def test_time_is_mixed_with_space_only_with_a_warning():
    with pytest.warns(UserWarning, match="mixes time"):
        xr.DataArray(np.ones((9, 9)), dims=["time", "station"]).wavelet.denoise(scales=1)


@pytest.mark.parametrize("chunks", [None, 16])
def test_pint_units_survive(climate, chunks, tmp_path):
    import pint_xarray

    plain = climate.sst[0].chunk(chunks) if chunks else climate.sst[0]
    source = plain.drop_vars(["lat", "lon"]).pint.quantify()
    clean = source.wavelet.denoise(scales=2, sigma=500 * pint_xarray.unit_registry.mK)
    assert (source - clean).pint.units == source.pint.units
    assert_allclose(clean.pint.magnitude, plain.wavelet.denoise(scales=2, sigma=0.5))
    assert source.wavelet.atrous(2).wavelet.reconstruct().attrs["units"] == "kelvin"
    xwave.save(clean, tmp_path / "a.zarr")
    assert xwave.open_dataarray(tmp_path / "a.zarr").attrs["units"] == "kelvin"


@pytest.mark.parametrize(
    "method",
    [
        lambda a: a.wavelet.denoise(scales=2),
        lambda a: a.wavelet.estimate_noise(),
        lambda a: a.wavelet.atrous(2).detail.drop_vars(["scale_lat", "scale_lon"]),
    ],
)
def test_map_blocks_needs_no_template(climate, method):
    source = climate.sst[:4].astype("f4")
    xr.testing.assert_allclose(source.chunk(time=2).map_blocks(method), method(source))
    assert method(source[:0]).shape == method(source).isel(time=slice(0)).shape


@pytest.mark.parametrize("method", ["atrous", "fourier"])
def test_planes_carry_their_size(climate, method):
    planes = getattr(climate.depth.wavelet, method)(3)
    assert planes.scale_lat.values.tolist() == [1, 2, 4]
    assert planes.scale_lon.attrs["units"] == "degrees_east"
    assert planes.wavelet.plot().axes[0].get_title() == "scale 1: 1 deg × 2 deg"
    assert "scale_lat" not in planes.sel(scale=2).wavelet.reconstruct().coords


@pytest.mark.parametrize("method", ["atrous", "fourier", "dwt", "second"])
def test_variances_sum_to_the_whole(rng, method, no_compute):
    values = 280 + rng.normal(size=(2, 64, 64)) + [[[0]], [[3]]] * np.sin(np.arange(64) / 3)
    values[0, 10:20, 10:20] = np.nan
    wavelet = image(values, (1, 32, 64)).wavelet
    with no_compute():
        planes = (
            wavelet.atrous(4, generation=2) if method == "second" else getattr(wavelet, method)(4)
        )
        shares = planes.wavelet.variance().chunk()
    assert_allclose(
        shares.detail.sum("scale") + shares.smooth, np.nanvar(values, (1, 2)), rtol=1e-3
    )
    assert shares.detail.values.argmax(0)[0] == 0
    assert shares.detail.values.argmax(0)[1] > 0
