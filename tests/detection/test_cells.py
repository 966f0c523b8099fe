"""Seeds are found in fixed cells, each against its own clutter, and merged across their seams."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import image
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, spatial

from xwave.detection import settings
from xwave.noise import settings as noise_settings


@pytest.fixture
def small_cells(monkeypatch):
    """Of 256²."""
    monkeypatch.setitem(settings.CELL_SAMPLES, 2, 2**16)


def stars(shape, places, flux, width=1.5, mode="reflect"):
    points = np.zeros(shape)
    points[tuple(np.transpose(places)[::-1])] = flux
    return ndimage.gaussian_filter(points, width, mode=mode)


def on_seams(rng, mode):
    """Stars on the seams and corners of 2×3 cells, beside them, and on a galaxy that spans one."""
    places = [
        (x + d, y + d) for x in (256, 512) for y, d in ((40, -1), (100, 0), (256, 0), (400, 1))
    ]
    places += [(100, 255), (150, 256), (400, 249), (2, 300), (765, 50)]
    galaxy = stars((512, 768), [(405, 258)], 3e4, 9)
    light = stars(galaxy.shape, places, 900, mode=mode) + galaxy
    return (light + rng.normal(size=light.shape)).astype("f4"), [*places, (405, 258)]


@pytest.mark.parametrize("boundary", ["mirror", "wrap"])
def test_the_seams_of_cells_do_not_show(rng, monkeypatch, boundary):
    values, places = on_seams(rng, boundary)
    options = {"sigma": 1, "k": 6, "boundary": boundary}
    as_one = image(values).wavelet.detect(**options)
    monkeypatch.setitem(settings.CELL_SAMPLES, 2, 2**16)
    rows = image(values).wavelet.detect(**options)
    assert len(rows) == len(places)
    assert spatial.KDTree(rows[["x", "y"]]).query(places)[0].max() < 1
    pd.testing.assert_frame_equal(rows, as_one, check_exact=True)


@pytest.mark.parametrize("boundary", ["mirror", "wrap"])
def test_nor_do_the_chunks(rng, small_cells, boundary):
    values = np.stack([on_seams(rng, boundary)[0], np.full((512, 768), np.nan, "f4")])
    whole, lazy = (image(values, chunks).wavelet for chunks in (None, (1, 300, 410)))
    options = {"boundary": boundary, "scales": 4}
    pd.testing.assert_frame_equal(lazy.detect(**options), whole.detect(**options), check_exact=True)
    assert_array_equal(lazy.segment(**options), whole.segment(**options))


@pytest.mark.filterwarnings("ignore:in .* of the image")
def test_a_calm_frame_and_a_cluttered_one_each_keep_their_own_threshold(rng, small_cells):
    places = 30 + 50 * np.mgrid[:14, :5].reshape(2, -1).T
    texture = ndimage.gaussian_filter(rng.normal(size=(256, 1024)), 4) * (np.arange(1024) >= 768)
    light = stars(texture.shape, places, 50) + 25 * texture
    rows = image((light + rng.normal(size=light.shape)).astype("f4")).wavelet.detect()
    assert (spatial.KDTree(rows[["x", "y"]]).query(places)[0] < 2).mean() > 0.95
    assert (rows.x > 768).sum() <= 2


def test_a_corner_of_the_labels_reads_only_the_chunks_round_it(small_cells, monkeypatch):
    monkeypatch.setattr(noise_settings, "CELL_SAMPLES", 2**16)
    read = set()

    def chunk(block_id):
        read.add(block_id)
        light = stars((256, 256), [(100, 100)], 900)
        return (light + np.random.default_rng(block_id).normal(size=light.shape)).astype("f4")

    mosaic = da.map_blocks(chunk, chunks=((256,) * 400,) * 2, meta=np.empty((0, 0), "f4"))
    labels = image(mosaic).wavelet.segment(scales=3)[:200, :200].to_numpy()
    assert_allclose(ndimage.center_of_mass(labels == labels[100, 100]), 100, atol=1)
    assert max(map(max, read)) < 5
