"""A grid of PSFs, in deconvolution, detection and photometry."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import chunkings, examples, image, snr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xwave
from xwave.chunked.halos import map_tiling
from xwave.chunked.tiling import OwnWindow, Tiling, halo
from xwave.cli import main
from xwave.deconvolution import patches

SHAPE, NODES = (128, 768), np.linspace(0, 767, 9)


def width_at(x):
    return 1.3 * (1 + x / 767)


def gaussian(width):
    line = np.exp(-((np.arange(-12, 13) / width) ** 2) / 2)
    return np.outer(line, line) / line.sum() ** 2


def grid():
    kernels = [gaussian(width_at(x)) for x in NODES]
    return xr.DataArray(kernels, {"x": NODES}, ["x", "psf_y", "psf_x"])


def drawn(table, widths):
    """Each star with its own width."""
    y, x = (
        np.exp(-(((np.arange(n) - np.c_[table[dim]]) / np.c_[widths]) ** 2) / 2)
        for dim, n in zip("yx", SHAPE)
    )
    return (y.T * (table.flux / (2 * np.pi * widths**2)).to_numpy()) @ x


def stars(rng, count):
    columns = rng.uniform([0, 0, 300], [*SHAPE, 3000], (count, 3))
    return pd.DataFrame(columns, columns=["y", "x", "flux"])


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    table = stars(rng, 500)
    data = drawn(table, np.hypot(1.2, width_at(table.x))) + rng.normal(0, 1, SHAPE)
    return drawn(table, 1.2 + 0 * table.x), data, image(data).wavelet.deconvolve(grid()).values


@pytest.fixture(scope="module")
def sparse():
    rng = np.random.default_rng(1)
    y, x = np.mgrid[20:128:44, 20:768:40].reshape(2, -1) + rng.uniform(-3, 3, (2, 57))
    table = pd.DataFrame({"y": y, "x": x, "flux": rng.uniform(2000, 5000, 57)})
    return table, drawn(table, width_at(table.x)) + rng.normal(0, 1, SHAPE)


@pytest.mark.parametrize("start", [0, 320, 640])
def test_each_part_is_as_good_as_alone(field, start):
    (truth, data, result), inner = field, np.s_[:, start + 16 : start + 112]
    alone = image(data[:, start : start + 128]).wavelet.deconvolve(gaussian(width_at(start + 64)))
    assert snr(truth[inner], result[inner]) > snr(truth[inner], alone[:, 16:-16]) - 1


def test_one_psf_would_not_do(field):
    truth, data, result = field
    assert snr(truth, result) > snr(truth, image(data).wavelet.deconvolve(grid()[4])) + 3


def test_the_chunks_do_not_show_on_a_cluster(field, cluster):
    _, data, result = field
    lazy = image(data, (70, 190)).wavelet.deconvolve(grid())
    assert lazy.chunks == ((70, 58), (190, 190, 190, 190, 8))
    assert_allclose(lazy, result, atol=1e-4 * result.max())


@examples(40)
@given(st.data())
def test_blended_patches_give_back_the_image(data):
    lengths = data.draw(st.lists(st.integers(8, 30), min_size=1, max_size=4))
    cuts = patches.Cuts((0, *np.cumsum(lengths).tolist()), 4, 0, "mirror")
    values = np.arange(1.0, 1 + sum(lengths))
    long = np.concatenate(
        [values[slice(*cuts.extent(p))] * cuts.weights(p) for p in range(len(cuts))]
    )
    tiling = Tiling(data.draw(chunkings(values.shape, 6)), ("mirror",), halo(0))
    parts = OwnWindow(long, lambda axis, core: patches.in_long_array([cuts], axis, core))
    whole = map_tiling(lambda *both: patches.blended([cuts], *both), [parts], tiling, float)
    assert_allclose(whole, values)


def test_positions_are_in_the_images_coordinates(sparse):
    table, data = sparse
    labelled = image(data).assign_coords(x=50 - 0.1 * np.arange(768))
    found = labelled.wavelet.measure(table, psf=grid().assign_coords(x=50 - 0.1 * NODES))
    assert_allclose(found.flux, table.flux, atol=40)


@pytest.mark.parametrize("chunks", [None, (64, 250)])
def test_detect_measure_and_model_take_the_grid(sparse, chunks):
    table, frame = sparse[0].sort_values(["x", "y"]), image(sparse[1], chunks)
    found = frame.wavelet.detect(psf=grid()).sort_values(["x", "y"])
    assert_allclose(found.flux.sort_values(), table.flux.sort_values(), atol=40)
    assert_allclose(found.half_light_radius, 1.177 * width_at(found.x), rtol=0.05)
    assert not (found["flags"] & xwave.Flag.SHARP).any()
    assert_allclose(frame.wavelet.measure(table, psf=grid()).flux, table.flux, atol=40)
    assert float((frame - frame.wavelet.model(table, psf=grid())).std()) < 1.05
    assert (frame.wavelet.measure(table, psf=grid()[0]).flux / table.flux).min() < 0.6


def test_a_psf_for_each_element_of_a_batch(rng):
    table, widths = stars(rng, 5), {"g": 1.4, "i": 2.3}
    frames = [
        drawn(table, width + 0 * table.x) + rng.normal(0, 1, SHAPE) for width in widths.values()
    ]
    stack = xr.DataArray(frames, {"band": [*widths]}, ["band", "y", "x"])
    psfs = xr.DataArray([*map(gaussian, widths.values())], stack.coords, ["band", "psf_y", "psf_x"])
    assert_allclose(stack.wavelet.measure(table, psf=psfs[::-1]).flux, [*table.flux] * 2, atol=40)
    sharp = stack.wavelet.deconvolve(psfs, iterations=20)
    assert_allclose(
        sharp[1],
        stack[1].wavelet.deconvolve(psfs[1], iterations=20),
        atol=0.02 * sharp.max().item(),
    )
    with pytest.raises(ValueError, match="no band"):
        stack.wavelet.deconvolve(psfs.assign_coords(band=["g", "z"]))


@pytest.mark.parametrize("name", ["psf.nc", "psf.zarr", "psf.fits"])
def test_the_command_reads_a_grid(here, sparse, name):
    table, data = sparse
    np.save("field.npy", data)
    table.to_csv("stars.csv", index=False)
    middles = (np.arange(12) + 0.5) * 64 - 0.5  # of equal parts, which a file without positions has
    even = xr.DataArray([[gaussian(width_at(x)) for x in middles]], dims=["y", *grid().dims])
    xwave.save(even if name.endswith("fits") else grid().rename("psf"), name)
    main(["measure", "field.npy", "stars.csv", "out.csv", "--psf", name, "-q"])
    assert_allclose(pd.read_csv("out.csv").flux, table.flux, rtol=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda psf: psf.rename(x="epoch"), "which the image lacks"),
        (lambda psf: psf.assign_coords(x=[1] * 9), "all differ"),
        (lambda psf: psf.where(psf.x > 0), "NaN"),
        (lambda psf: psf * (psf.x > 0), "all zero"),
    ],
)
def test_bad_grids(change, message):
    with pytest.raises(ValueError, match=message):
        image(np.ones(SHAPE)).wavelet.deconvolve(change(grid()))


def test_a_grid_that_misses_the_image():
    with pytest.warns(UserWarning, match="image's coordinates"):
        image(np.ones(SHAPE), 64).wavelet.deconvolve(grid().assign_coords(x=NODES + 5000))
