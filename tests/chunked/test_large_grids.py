"""A stored mosaic of many chunks is read by windows, and worked through in batches."""

import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.blockwise import Blockwise
from dask.callbacks import Callback
from helpers import cases, image, moffat, planes_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.chunked import batches, reading
from xwave.io import opening, zarr_writer

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore:scale .* reaches"),
]


@pytest.fixture
def every_grid_is_large(monkeypatch):
    monkeypatch.setattr(reading, "LARGE_GRID", 0)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(reading, "LARGE_GRID", 8)
    monkeypatch.setattr(batches, "LEAST_PLACES", 4)
    monkeypatch.setattr(batches, "PLACES_A_THREAD", 1)


@pytest.fixture
def reads(monkeypatch):
    """The regions that are read from stores."""
    places, region = [], opening._region
    monkeypatch.setattr(opening, "_region", Logged(region, places))
    return places


class Logged:
    def __init__(self, function, log):
        self.function, self.log = function, log

    def __call__(self, variable, place):
        self.log.append(place)
        return self.function(variable, place)

    def __dask_tokenize__(self):
        return "logged"


def stored(values, chunks, dims=None):
    dims = dims or image(values).dims
    zarr.create_array("in.zarr", data=values, dimension_names=dims, overwrite=True)
    return xwave.open_dataarray("in.zarr", chunks=chunks)


def terapixel(path="in.zarr"):
    zarr.create_array(path, shape=(10**6,) * 2, chunks=(2048,) * 2, dtype="f4", fill_value=2)
    return xwave.open_dataarray(path)


def has_exchange(array):
    return any(
        name.startswith(("overlap", "rechunk", "concatenate")) for name in array.data.dask.layers
    )


def test_small_grids_use_map_overlap(rng):
    planes = stored(rng.normal(size=(300, 270)), 128).wavelet.atrous()
    assert any(name.startswith("overlap-") for name in planes.smooth.data.dask.layers)


@pytest.mark.usefixtures("every_grid_is_large")
@settings(max_examples=7)
@given(cases(), st.integers(1, 7))
def test_windows_change_no_bit(case, scales):
    values, chunks, modes = case
    options = {"dims": modes, "boundary": modes}
    planes = stored(values, chunks).wavelet.atrous(scales, **options)
    assert not has_exchange(planes.detail)
    assert planes.detail.chunks == ((1,) * scales, *chunks)
    xr.testing.assert_identical(planes.compute(), image(values).wavelet.atrous(scales, **options))


METHODS = {
    "default": lambda a: a.wavelet.denoise(),
    "wiener": lambda a: a.wavelet.denoise("hierarchical_wiener", scales=3, positive=True),
    "passes": lambda a: a.wavelet.denoise("hierarchical_threshold", scales=3),
    "a map": lambda a: a.wavelet.denoise("soft", scales=2, sigma=np.ones(a.shape)),
    "counts": lambda a: a.wavelet.denoise("hard", scales=2, noise="poisson"),
    "support": lambda a: a.wavelet.atrous(2).wavelet.support(),
    "iterative": lambda a: (
        a.wavelet.atrous(2).wavelet.filter("iterative", iterations=2).wavelet.reconstruct()
    ),
    "deconvolve": lambda a: a.wavelet.deconvolve(moffat(3), iterations=3),
    "fourier": lambda a: a.wavelet.fourier(2, boundary="wrap").wavelet.reconstruct(),
    "pyramid": lambda a: a.wavelet.pyramid(2).wavelet.reconstruct(),
    "cwt": lambda a: a.wavelet.cwt([1, 2], angles=2).detail,
    "dwt": lambda a: a.wavelet.dwt(2).wavelet.reconstruct(),
    "lifting": lambda a: a.wavelet.lifting(2).wavelet.reconstruct(),
}


@pytest.mark.usefixtures("every_grid_is_large")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_by_windows(no_compute, name):
    values = xwave.datasets.sky((90, 140)).image.values[..., None] * np.float32([1, 2])
    values[40:44, 60:70] = np.nan
    source = stored(values, (64, 80, 1), ["y", "x", "band"])
    with no_compute():
        result = METHODS[name](source)
    assert not has_exchange(result)
    want = METHODS[name](source.compute())
    assert_allclose(pickle.loads(pickle.dumps(result)), want, atol=3e-4 * np.nanmax(values))


@pytest.mark.usefixtures("every_grid_is_large")
def test_reopened_planes_are_read_by_windows(rng):
    planes = image(rng.normal(size=(90, 70)), 32).wavelet.atrous(2)
    xwave.save(planes, "planes.zarr")
    filtered = xwave.open_transform("planes.zarr").wavelet.filter("hard")
    assert not has_exchange(filtered.detail)
    xr.testing.assert_identical(filtered, planes.wavelet.filter("hard"))


@pytest.mark.parametrize(
    "method",
    [
        lambda a: a.wavelet.atrous().detail,
        lambda a: a.wavelet.atrous(10).smooth,
        lambda a: a.wavelet.denoise(sigma=1),
        lambda a: a.wavelet.atrous().wavelet.filter("soft", sigma=1).detail,
        lambda a: a.wavelet.fourier().detail,
        lambda a: a.wavelet.cwt([1, 2]).detail,
        lambda a: planes_of(a.wavelet.dwt(2))[1],
    ],
)
def test_a_terapixel_graph_is_blockwise(method):
    layers = method(terapixel()).data.dask.layers.values()
    assert all(isinstance(layer, Blockwise) or len(layer) <= 16 for layer in layers)


def test_a_cut_out_of_a_terapixel_reads_its_own_window(reads):
    corner = terapixel().wavelet.atrous().smooth[500_000:500_500, -500:]
    assert_array_equal(corner, np.full((500, 500), 2))
    assert len(reads) == 6


@pytest.mark.usefixtures("every_grid_is_large")
def test_decoded_chunks_are_shared_but_never_stale(reads):
    array = zarr.create_array("in.zarr", data=np.ones((256, 256), "f4"), chunks=(64, 64))
    smooth = xwave.open_dataarray("in.zarr", chunks=64).wavelet.atrous(2).smooth
    assert smooth.compute(scheduler="sync").mean() == 1
    assert len(reads) == 16
    array[:] = 3
    assert smooth.mean() == 3


class Largest(Callback):
    """The most tasks that the scheduler was handed at once."""

    tasks = 0

    def _start(self, graph):
        self.tasks = max(self.tasks, len(graph))


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("name", ["o.zarr", "o.fits"])
@pytest.mark.parametrize("before", [lambda a: a, lambda a: a + 0], ids=["windows", "exchange"])
def test_save_works_in_batches(rng, capsys, name, before):
    source = stored(rng.normal(size=(16 * 9, 16 * 11)), 16)
    options = {"scales": 1, "noise": "gaussian"}  # whose halo is less than a chunk
    with Largest() as largest:
        xwave.save(before(source).wavelet.denoise("hard", **options), name, progress=True)
    assert largest.tasks < (99 if before(source) is source else 500)  # of 2500 in an exchange
    assert_array_equal(
        xwave.open_dataarray(name), source.compute().wavelet.denoise("hard", **options)
    )
    bars = capsys.readouterr().err
    assert "pass 1 of 2, measuring: 100%" in bars
    assert "pass 2 of 2, writing: 100%" in bars
    assert "99/99" in bars


@pytest.mark.usefixtures("small_batches")
def test_trees_and_catalogues_in_batches():
    sky = xwave.datasets.sky((256, 320)).image.compute()
    source = stored(sky.values, 64)
    xwave.save(source.wavelet.dwt(2), "tree.zarr")
    assert_allclose(xwave.open_transform("tree.zarr").wavelet.reconstruct(), sky, atol=1e-3)
    with Largest() as largest:
        found = source.wavelet.detect(scales=2)
    assert largest.tasks < 20
    pd.testing.assert_frame_equal(found, sky.wavelet.detect(scales=2), atol=1e-4)


@pytest.mark.usefixtures("small_batches")
def test_a_foreign_pass_is_not_repeated_for_each_batch():
    made = []
    ones = da.ones((64, 64), chunks=8).map_blocks(
        lambda b: made.append(1) or b, meta=np.empty((0, 0))
    )
    xwave.save(image(ones - ones.mean()), "o.zarr")
    assert len(made) == 64


@pytest.mark.usefixtures("small_batches")
def test_a_resumed_save_repeats_no_finished_pass(rng, monkeypatch, capsys):
    source = stored(rng.normal(size=(64, 80)), 16)
    write = zarr_writer._write_block

    def until_full(*arguments):
        if len(list(Path("o.zarr.partial/new").glob("*/c/*/*"))) >= 9:
            raise OSError("No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(zarr_writer, "_write_block", until_full)
        with pytest.raises(OSError, match="No space"):
            xwave.save(source.wavelet.denoise("wiener", scales=2), "o.zarr")
    written = []
    monkeypatch.setattr(zarr_writer, "_write_block", lambda *a: written.append(write(*a)))
    xwave.save(
        xwave.open_dataarray("in.zarr", chunks=16).wavelet.denoise("wiener", scales=2),
        "o.zarr",
        progress=True,
    )
    assert len(written) == 20 - 9
    assert "measuring" not in capsys.readouterr().err
    assert_allclose(xwave.open_dataarray("o.zarr"), source.wavelet.denoise("wiener", scales=2))


@pytest.mark.usefixtures("small_batches", "cluster")
def test_batches_on_a_cluster(rng):
    source = stored(rng.normal(size=(64, 80)), 16)
    xwave.save(source.wavelet.denoise("hard", scales=2), "o.zarr")
    want = source.compute().wavelet.denoise("hard", scales=2)
    assert_array_equal(xwave.open_dataarray("o.zarr"), want)
    assert_array_equal(source.wavelet.denoise("hard", scales=2), want)
    huge = terapixel("huge.zarr").wavelet.atrous(1).smooth.data
    call = batches.Call(np.sum, [(huge.name, 488, 488)])
    assert batches.execute([call], huge.dask, int) == [2 * 576**2]
