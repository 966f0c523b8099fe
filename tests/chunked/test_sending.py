"""A worker that cannot read another's block waits for ever. Which blocks travel is chance."""

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed.protocol import deserialize, serialize
from every_method import METHODS, sky


@pytest.mark.parametrize("name", ["second", "support", "median", "despike", "swt"])
def test_every_block_can_be_sent(name):
    values, dims, chunks = sky()
    blocks = []
    with Callback(posttask=lambda key, result, *_: blocks.append(result)):
        METHODS[name](xr.DataArray(values, dims=dims).chunk(dict(zip(dims, chunks)))).compute()
    arrays = [each for each in blocks if isinstance(each, np.ndarray) and each.dtype != object]
    assert any(not all(each.strides) for each in arrays)
    for block in arrays:
        np.testing.assert_array_equal(deserialize(*serialize(block)), np.asarray(block))
