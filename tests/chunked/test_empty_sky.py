"""Blocks of gaps skip the arithmetic, and that changes no result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from every_method import METHODS
from helpers import image
from numpy.testing import assert_array_equal

import xwave
from xwave.io.formats.zarr import writer as zarr_writer
from xwave.kernels import empty, streaming

pytestmark = pytest.mark.filterwarnings("ignore:scale .* reaches")


def footprint(size, chunk):
    values = np.full((size, size), np.nan, "f4")
    values[chunk : 2 * chunk, chunk + 5 : 2 * chunk] = xwave.datasets.sky((chunk, chunk - 5)).image
    return image(values, chunk)


@pytest.mark.parametrize("name", METHODS)
def test_skipping_changes_nothing(monkeypatch, name):
    source = footprint(256, 64)
    skipped = METHODS[name](source).compute()
    monkeypatch.setattr(empty, "_all_gaps", lambda block: False)
    monkeypatch.setattr(empty.Skipping, "__call__", lambda self, *blocks: self.func(*blocks))
    xr.testing.assert_identical(skipped, METHODS[name](source).compute())


@pytest.mark.parametrize("method", ["atrous", "denoise"])
def test_only_blocks_with_data_are_filtered(monkeypatch, method):
    calls, stream = [], streaming.stream
    monkeypatch.setattr(streaming, "stream", lambda *a: calls.append(1) or stream(*a))
    wavelet = footprint(512, 128).wavelet
    (wavelet.atrous(3) if method == "atrous" else wavelet.denoise("hard", sigma=1)).compute()
    assert len(calls) == 1


def test_empty_chunks_are_encoded_once_and_read_as_gaps(monkeypatch, tmp_path):
    calls, encoded = [], zarr_writer._encoded
    monkeypatch.setattr(zarr_writer, "_encoded", lambda *a: calls.append(1) or encoded(*a))
    clean = footprint(512, 128).wavelet.denoise("hard", sigma=1)
    xwave.save(clean, tmp_path / "o.zarr")
    assert len(calls) <= 3  # two threads may meet their first empty chunks together
    assert len(list(tmp_path.glob("o.zarr/*/c/*/*"))) == 16
    assert_array_equal(xr.open_zarr(tmp_path / "o.zarr").image, clean)


def test_catalogues_of_empty_sky():
    source = footprint(900, 150)
    rows = source.wavelet.detect(scales=2)
    pd.testing.assert_frame_equal(rows, source.compute().wavelet.detect(scales=2))
    nothing = (source * np.nan).wavelet.detect(scales=2)
    assert (len(nothing), list(nothing)) == (0, list(rows))
