"""Arrays that are expressions, and a dask without the interfaces for deferring, get plain calls."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
import zarr
from every_method import METHODS, sky
from numpy.testing import assert_allclose

import xwave


def check_every_method(folder, package):
    values, dims, chunks = sky()
    zarr.create_group(folder).create_array("a", data=values, chunks=chunks, dimension_names=dims)
    lazy, whole = xr.open_zarr(folder, consolidated=False).a, xr.DataArray(values, dims=dims)
    assert type(lazy.data).__module__.startswith(package)
    for name, method in METHODS.items():
        result, want = method(lazy), method(whole)
        assert type(result.data) is type(lazy.data), name
        part = (slice(1, None),) * result.ndim  # which an optimiser may push into the exchange
        assert_allclose(result[part].to_numpy(), want[part], atol=0.05, err_msg=name)
    for name in ("o.zarr", "o.nc", "o.fits"):
        xwave.save(lazy[..., 0].wavelet.denoise("hard"), f"{folder}-{name}")
        saved = xwave.open_dataarray(f"{folder}-{name}").to_numpy()
        assert_allclose(saved, whole[..., 0].wavelet.denoise("hard"))
    pd.testing.assert_frame_equal(lazy.wavelet.detect(scales=2), whole.wavelet.detect(scales=2))


@pytest.mark.parametrize("package", ["dask.array._array_expr", "dask_array"])
def test_expressions(package):
    """The choice is made once for a process."""
    settings = {
        "DASK_ARRAY__QUERY_PLANNING": str(package != "dask_array"),
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    command = [sys.executable, __file__, package]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.filterwarnings("ignore:scale .* reaches")
def test_without_the_undocumented_interfaces(monkeypatch, tmp_path):
    monkeypatch.setattr("xwave.chunked.layers.DEFERRING", False)
    monkeypatch.delattr("xwave.chunked.layers.convert_legacy_graph")
    check_every_method(tmp_path / "in.zarr", "dask.array.core")


if __name__ == "__main__":
    if sys.argv[1] == "dask_array":
        from dask_array.xarray import register

        register()
    with tempfile.TemporaryDirectory() as scratch:
        check_every_method(f"{scratch}/in.zarr", sys.argv[1])
