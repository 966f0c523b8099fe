"""Stores of format 1, which every release must open. Never write them again."""

from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xwave

NAMES = ["atrous", "energy", "pyramid", "dwt", "lifting"]


def stored_image(gap):
    y, x = np.ogrid[:13, :16]
    values = (y * y + 3 * x * y + x) % 17
    return np.where((y == 4) & (x == 5), np.nan, values) if gap else values


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format1")
    with ZipFile(Path(__file__).parent / "format1" / "stores.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_transforms_open_whole(stores, name):
    planes = xwave.open_transform(stores / f"{name}.zarr")
    image = planes.wavelet.reconstruct()
    assert_allclose(image, stored_image(gap=name != "lifting"), atol=1e-4)
    assert_array_equal(image.x, 10 + np.arange(16) / 2)
    assert (image.name, image.units, image.dims) == ("flux", "Jy", ("y", "x"))
    assert planes.wavelet.filter("soft", sigma=2).wavelet.reconstruct().std() < image.std()


def test_a_cwt_and_an_image_open_whole(stores):
    image = xwave.open_dataarray(stores / "image.zarr")
    assert_array_equal(image, stored_image(gap=True))
    stored, fresh = xwave.open_transform(stores / "cwt.zarr"), image.wavelet.cwt([1, 2], angles=2)
    assert_allclose(stored.wavelet.reconstruct(), fresh.wavelet.reconstruct(), atol=1e-4)
