"""Sums of the products of planes, from which their variances and covariances follow."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from xwave.kernels.jit import flat, jit


@partial(jit, fastmath={"reassoc"})  # lets the sum vectorise, and leaves NaN alone
def _products(a: np.ndarray, b: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    for element in range(len(a)):
        total = 0.0
        for i in range(a.shape[1]):
            total += np.float64(a[element, i]) * b[element, i] if valid[element, i] else 0.0
        out[element] = total


def gram(planes: Sequence[np.ndarray], ndim: int) -> np.ndarray:
    """Per element, the sums of products of the planes and of 1, where all are finite."""
    shape = (-1, math.prod(planes[0].shape[-ndim:]))
    rows = [flat(plane).reshape(shape) for plane in (*planes, np.ones_like(planes[0]))]
    valid = np.logical_and.reduce([np.isfinite(row) for row in rows[:-1]])
    out = np.empty((len(rows), len(rows), len(valid)))
    for i, j in zip(*np.triu_indices(len(rows))):
        _products(rows[i], rows[j], valid, out[i, j])
        out[j, i] = out[i, j]
    return np.moveaxis(out, -1, 0)
