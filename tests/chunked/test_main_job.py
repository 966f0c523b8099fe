"""A mosaic of several times the workers' memory, from zarr to zarr on a cluster."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import xwave


def job(image):
    planes = (1.5 * image).wavelet.atrous(5).wavelet.filter("hard", sigma=20, k=[5, 4, 3, 3, 3])
    return planes.wavelet.reconstruct()


@pytest.mark.thorough
def test_a_real_frame_tiled_into_a_mosaic(real, tmp_path):
    frame = xwave.open_dataarray(real("gc_2mass_j.fits")).to_numpy().astype("f4")

    def block(grid, block_id):
        y, x = (1024 * i + np.arange(1024) for i in block_id)
        return frame[np.ix_(y % frame.shape[0], x % frame.shape[1])]

    mosaic = da.empty((40 * 1024,) * 2, chunks=1024, dtype=bool).map_blocks(block, meta=frame[:0])
    xwave.save(xr.DataArray(mosaic, dims=["y", "x"]), tmp_path / "in.zarr")  # 6.7 GB
    image = xr.open_zarr(tmp_path / "in.zarr").image
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        xwave.save(job(image), tmp_path / "out.zarr")
    seam = 16 * 1024  # of chunks, patches and batches
    near, around = slice(seam - 250, seam + 250), slice(seam - 400, seam + 400)
    want = job(image[around, around].compute())[150:-150, 150:-150]
    assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").image[near, near], want)
