"""A corner of any lazy mosaic costs a corner, and the whole is worked through in batches."""

import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from every_method import METHODS, filtered, sky
from helpers import cases, examples, image, planes_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.chunked import batches, layers, patches
from xwave.io.formats.zarr import writer as zarr_writer

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.filterwarnings("ignore:scale .* reaches"),
]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(batches, "SMALL_SIDE", 2)
    monkeypatch.setattr(batches, "LEAST_PLACES", 4)
    monkeypatch.setattr(batches, "PLACES_A_THREAD", 1)


def stored(values, chunks, dims=None):
    dims = dims or image(values).dims
    zarr.create_array("in.zarr", data=values, dimension_names=dims, overwrite=True)
    return xwave.open_dataarray("in.zarr", chunks=chunks)


def huge(side=10**6, chunk=2048, path="huge.zarr"):
    """The variables `image` and `weight`, with no chunk written."""
    group, layout = zarr.create_group(path), {"shape": (side, side), "chunks": (chunk, chunk)}
    for name in ("image", "weight"):
        group.create_array(name, dtype="f4", fill_value=2, dimension_names=["y", "x"], **layout)
    return xr.open_zarr(path, consolidated=False)


@examples(30)
@given(cases(), st.integers(1, 7), st.sampled_from([1, 2, 4]), st.data())
def test_patches_change_no_bit(monkeypatch, case, scales, patch, data):
    monkeypatch.setattr(patches, "PATCH", patch)
    values, chunks, modes = case
    options = {"dims": modes, "boundary": modes}
    planes, want = stored(values, chunks).wavelet.atrous(scales, **options), image(values)
    want = want.wavelet.atrous(scales, **options)
    assert planes.detail.chunks == ((1,) * scales, *chunks)
    xr.testing.assert_identical(planes.compute(), want)
    part = {dim: data.draw(st.slices(n)) for dim, n in planes.sizes.items()}
    xr.testing.assert_identical(planes.isel(part).compute(), want.isel(part))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_patch_by_patch(monkeypatch, no_compute, name):
    monkeypatch.setattr(patches, "PATCH", 2)
    values, dims, chunks = sky()
    source = stored(values, chunks, dims)
    with no_compute():
        result = METHODS[name](source)
    want = METHODS[name](source.compute())
    assert_allclose(pickle.loads(pickle.dumps(result)), want, atol=3e-4 * np.nanmax(values))


@pytest.mark.parametrize("optimise", [False, True])
def test_a_graph_that_is_wanted_whole(rng, optimise):
    values = rng.normal(size=(90, 70))
    smooth = image(values, 8).wavelet.atrous(1).smooth.data
    stacked = da.stack([smooth, smooth + 1])  # dask's older kind of task, which has bare keys
    want = image(values).wavelet.atrous(1).smooth
    assert_array_equal(stacked.compute(optimize_graph=optimise), [want, want + 1])
    assert_array_equal(dask.get(dict(smooth.dask), (smooth.name, 1, 2)), want[8:16, 16:24])


@pytest.fixture
def exchanges(monkeypatch):
    """The number of blocks that each call of `map_overlap` with a halo is made for."""
    counts, map_overlap = [], da.map_overlap

    def counting(function, *arrays, depth, **options):
        if any(any(own.values()) for own in depth):
            counts.append(arrays[0].npartitions)
        return map_overlap(function, *arrays, depth=depth, **options)

    monkeypatch.setattr(da, "map_overlap", counting)
    return counts


@pytest.fixture
def nothing_whole(monkeypatch):
    """Fail, and at once, where all the tasks of a large layer would be made."""
    make = dask.blockwise.Blockwise._dict

    def checked(layer):
        assert len(layer) < 5000, f"{layer.output} is built whole"
        return make.fget(layer)

    monkeypatch.setattr(dask.blockwise.Blockwise, "_dict", property(checked))
    monkeypatch.setattr(layers.OnDemand, "_whole", property(lambda _: pytest.fail("built whole")))


INPUTS = {
    "open_dataarray": lambda _: xwave.open_dataarray("huge.zarr", "image"),
    "open_zarr": lambda mosaic: mosaic.image,
    "scaled": lambda mosaic: mosaic.image * 2 - 2,
    "cropped": lambda mosaic: mosaic.image[1000:, 2040:],
    "masked": lambda mosaic: mosaic.image.where(mosaic.weight > 0),
    "transposed": lambda mosaic: mosaic.image.T,
    "joined": lambda mosaic: xr.concat([mosaic.image[:600_000], mosaic.weight[:400_000]], "y"),
}


@pytest.mark.usefixtures("nothing_whole")
@pytest.mark.parametrize("source", INPUTS)
def test_a_corner_of_a_terapixel(exchanges, source):
    corner = INPUTS[source](huge()).wavelet.atrous().smooth[500_000:500_500, -500:]
    assert_array_equal(corner, np.full((500, 500), 2))
    assert 0 < sum(exchanges) <= 200


CORNERS = {
    "deep": lambda a: a.wavelet.atrous(9, boundary="wrap").smooth,
    "denoise": lambda a: a.wavelet.denoise(sigma=1),
    "a map": lambda a: a.wavelet.denoise("soft", sigma=a / 2),
    "counts": lambda a: a.wavelet.denoise("hard", noise="poisson"),
    "filter": lambda a: filtered(a.wavelet.atrous(), "hard", sigma=1),
    "second": lambda a: a.wavelet.atrous(2, generation=2).wavelet.reconstruct(),
    "fourier": lambda a: a.wavelet.fourier(2).wavelet.reconstruct(),
    "cwt": lambda a: a.wavelet.cwt([1, 2], angles=2).wavelet.reconstruct() + 2,
    "dwt": lambda a: filtered(a.wavelet.dwt(2, mode="periodization"), "hard", sigma=a / 2),
    "lifting": lambda a: planes_of(a.wavelet.lifting(2, scheme="haar", integer=False))[0][0] + 2,
    "pyramid": lambda a: a.wavelet.pyramid(1).wavelet.reconstruct(),
}


@pytest.mark.usefixtures("nothing_whole")
@pytest.mark.parametrize("name", CORNERS)
def test_a_corner_by_every_method(name):
    result = CORNERS[name](huge(250_001, 512).image)
    with Largest() as largest:
        assert_allclose(result[:50, -50:], 2, atol=1e-2)
    assert largest.tasks < 3000


@pytest.mark.usefixtures("nothing_whole")
def test_corners_far_apart(exchanges):
    smooth = huge(250_000, 512).image.wavelet.atrous().smooth.data
    assert_array_equal(dask.compute(smooth[:9, :9], smooth[-9:, -9:]), np.full((2, 9, 9), 2))
    assert len(exchanges) == 2


def test_reopened_planes(rng):
    planes = image(rng.normal(size=(90, 70)), 32).wavelet.atrous(2)
    xwave.save(planes, "planes.zarr")
    reopened = xwave.open_transform("planes.zarr")
    xr.testing.assert_identical(reopened.wavelet.filter("hard"), planes.wavelet.filter("hard"))


def test_a_result_is_never_stale():
    array = zarr.create_array("in.zarr", data=np.ones((256, 256), "f4"), chunks=(64, 64))
    smooth = xwave.open_dataarray("in.zarr", chunks=64).wavelet.atrous(2).smooth
    assert smooth.mean() == 1
    array[:] = 3
    assert smooth.mean() == 3


class Largest(Callback):
    """The most tasks that the scheduler was handed at once."""

    tasks = 0

    def _start(self, graph):
        self.tasks = max(self.tasks, len(graph))


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("name", ["o.zarr", "o.fits"])
def test_save_works_in_batches(rng, capsys, name):
    source = stored(rng.normal(size=(16 * 9, 16 * 11)), 16)
    options = {"scales": 1, "noise": "gaussian"}  # whose halo is less than a chunk
    with Largest() as largest:
        xwave.save(source.wavelet.denoise("hard", **options), name, progress=True)
    assert largest.tasks < 400  # of 1200 in the whole exchange
    assert_array_equal(
        xwave.open_dataarray(name), source.compute().wavelet.denoise("hard", **options)
    )
    bars = capsys.readouterr().err
    assert "pass 1 of 2, measuring: 100%" in bars
    assert "pass 2 of 2, writing: 100%" in bars
    assert "99/99" in bars


@pytest.mark.usefixtures("small_batches")
def test_trees_and_catalogues_in_batches():
    sky = xwave.datasets.sky((600, 900)).image.compute()
    source = stored(sky.values, 150)
    xwave.save(source.wavelet.dwt(2), "tree.zarr")
    assert_allclose(xwave.open_transform("tree.zarr").wavelet.reconstruct(), sky, atol=1e-3)
    with Largest() as largest:
        found = source.wavelet.detect(scales=2)
    assert largest.tasks < 150  # of 600 in the whole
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
    corner = huge().image.wavelet.atrous(1).smooth[-576:, -576:]
    assert corner.sum() == 2 * 576**2


@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize("kind", ["persisted", "scattered", "shuffled"])
def test_inputs_that_live_on_a_cluster(rng, cluster, kind):
    values = rng.normal(size=(64, 80))
    array = {
        "persisted": lambda a: cluster.persist(a + 0),
        "scattered": lambda a: a.map_blocks(np.add, cluster.scatter(0.0), dtype=float),
        "shuffled": lambda a: a.rechunk((8, 80)).rechunk((64, 8), method="p2p"),
    }[kind](da.from_array(values, 16))
    clean, want = (image(a).wavelet.denoise("wiener", scales=2) for a in (array, values))
    assert_allclose(clean, want)
    xwave.save(clean, "o.zarr")
    assert_allclose(xwave.open_dataarray("o.zarr"), want)
