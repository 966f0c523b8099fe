"""Filters that predict a sample from those before it, and the gaps that they predict best.

This is Claerbout's prediction-error interpolation, with a filter for each small cell.
"""

import itertools
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.kernels.jit import flat, jit

_REACH = 2  # of a filter
_PAD = 2 * _REACH
_CELL = {1: 64, 2: 8, 3: 4}  # by rank: its side. A filter is fitted to it and its neighbours.
_SWEEPS, _OVERSHOOT = 8, 1.4
# Shares of the variance that damp a fit: always; and over the square of its samples' number.
_RIDGE, _FEW = 1e-3, 100
# Where neighbours agree, a Matérn covariance of that length is added with up to that weight.
_PRIOR_LENGTH, _PRIOR_WEIGHT = 3, 3


@lru_cache
def _offsets(ndim: int) -> np.ndarray:
    """A sample, and those that it is predicted from."""
    near = itertools.product(range(-_REACH, _REACH + 1), repeat=ndim)
    before = [at for at in near if at < (0,) * ndim and np.dot(at, at) <= _REACH**2]
    return np.array([(0,) * ndim, *before])


class _Cells(NamedTuple):
    """Of a padded array, which is addressed by flat indices."""

    with_gaps: np.ndarray  # on the grid of cells
    side: int
    strides: np.ndarray

    @property
    def taps(self) -> np.ndarray:
        return _offsets(len(self.strides)) @ self.strides


def _numbered(chosen: np.ndarray) -> np.ndarray:
    """In order; and −1 elsewhere."""
    return np.where(chosen, chosen.cumsum(dtype=np.int32).reshape(chosen.shape) - 1, -1)


@partial(jit, fastmath={"reassoc"})
def _products(
    values: np.ndarray, firsts: np.ndarray, places: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """For the cell at each of `firsts`: those of the taps, forwards and backwards, and of 1."""
    seen, n = np.ones((len(taps) + 1, 2 * len(places)), values.dtype), len(taps)
    for cell in range(len(firsts)):
        count = 0
        for way in (1, -1):
            for place in places:
                whole = True
                for a in range(n):
                    seen[a, count] = own = values[np.uint64(firsts[cell] + place + way * taps[a])]
                    whole &= own == own
                count += whole
        out[cell, n, n] = count
        for a in range(n):
            for b in range(a + 1):
                total, first, second = values.dtype.type(0), seen[a], seen[b]
                for i in range(count):
                    total += first[i] * second[i]
                out[cell, a, b] = out[cell, b, a] = total


@jit
def _pooled(products: np.ndarray, near: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros((len(near), products.shape[1]))
    for cell in range(len(near)):
        for k in range(len(weights)):
            own, sums = products[near[cell, k]], total[cell]
            for i in range(own.size):
                sums[i] += weights[k] * own[i]
    return total


def _covariances(values: np.ndarray, cells: _Cells) -> tuple[np.ndarray, np.ndarray]:
    """Of the taps round each cell with gaps, with a mean variance of 1; and their samples."""
    ndim, n = values.ndim, len(cells.taps)
    used = ndimage.maximum_filter(cells.with_gaps, 3)
    firsts = (np.argwhere(used) * cells.side + _PAD) @ cells.strides
    places = cells.strides @ np.indices((cells.side,) * ndim).reshape(ndim, -1)
    products = np.zeros((len(firsts) + 1, n + 1, n + 1), values.dtype)  # the last is off the grid
    _products(flat(values), firsts, places, cells.taps, products)
    shifts = np.indices((3,) * ndim).reshape(ndim, 1, -1)
    numbers = np.pad(_numbered(used), 1, constant_values=-1)
    near = numbers[tuple(np.array(cells.with_gaps.nonzero())[..., None] + shifts)]
    weights = 0.5 ** np.abs(shifts[:, 0] - 1).sum(axis=0)
    sums = _pooled(products.reshape(len(products), -1), near, weights).reshape(-1, n + 1, n + 1)
    variances = np.maximum(np.einsum("cii->c", sums[:, :n, :n]) / n, np.finfo(float).tiny)
    return sums[:, :n, :n] / variances[:, None, None], sums[:, n, n] / 2


def _filters(values: np.ndarray, cells: _Cells) -> np.ndarray:
    """(cell with gaps, tap): the filter whose output is the error of a prediction."""
    (found, samples), offsets = _covariances(values, cells), _offsets(values.ndim)
    apart = np.linalg.norm(offsets[:, None] - offsets, axis=-1)
    agreement = np.clip(found[:, apart == 1].mean(axis=1), 0, 1) ** 2
    lags = apart / _PRIOR_LENGTH
    found += np.multiply.outer(_PRIOR_WEIGHT * agreement, (1 + lags + lags**2 / 3) * np.exp(-lags))
    found += np.multiply.outer(_RIDGE + _FEW / (1 + samples) ** 2, np.eye(len(offsets)))
    weights = np.linalg.solve(found[:, 1:, 1:], found[:, 1:, :1])[..., 0]
    return np.c_[np.ones(len(weights)), -weights].astype(values.dtype)


@jit
def _relax(
    values: np.ndarray, gaps: np.ndarray, filters: np.ndarray, own: np.ndarray, taps: np.ndarray
) -> None:
    """Lower the squared errors of prediction, a gap at a time. `own` is each sample's filter."""
    errors, known = np.empty_like(values), np.zeros(values.size, np.bool_)
    weights, gains = (
        np.empty((len(gaps), len(taps)), values.dtype),
        np.empty_like(values[: len(gaps)]),
    )
    for g in range(len(gaps)):
        norm = 0.0
        for k in range(len(taps)):
            at = gaps[g] - taps[k]
            weights[g, k] = filters[own[at], k]
            norm += weights[g, k] ** 2
            if not known[at]:
                errors[at], known[at] = 0, True
                for t in range(len(taps)):
                    errors[at] += filters[own[at], t] * values[at + taps[t]]
        gains[g] = _OVERSHOOT / norm
    for _ in range(_SWEEPS):
        for g in range(len(gaps)):
            slope = values.dtype.type(0)
            for k in range(len(taps)):
                slope += weights[g, k] * errors[np.uint64(gaps[g] - taps[k])]
            change = gains[g] * slope
            values[gaps[g]] -= change
            for k in range(len(taps)):
                errors[np.uint64(gaps[g] - taps[k])] -= change * weights[g, k]


def predicted(values: np.ndarray, missing: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Better values than the `guess` for these flat indices. `values` has a mean of about 0."""
    side, at = _CELL[values.ndim], np.unravel_index(missing, values.shape)
    with_gaps = np.zeros([-(-n // side) for n in values.shape], bool)
    with_gaps[tuple(each // side for each in at)] = True
    wide = np.full([count * side + 2 * _PAD for count in with_gaps.shape], np.nan, values.dtype)
    inside = tuple(slice(_PAD, _PAD + n) for n in values.shape)
    wide[inside] = values
    cells = _Cells(with_gaps, side, np.array(wide.strides) // wide.itemsize)
    filters, gaps = _filters(wide, cells), (np.transpose(at) + _PAD) @ cells.strides

    # A cell without gaps borrows the filter of one beside it.
    own = _numbered(with_gaps)
    own = np.where(with_gaps, own, ndimage.maximum_filter(own, 3))
    wide.ravel()[gaps] = guess
    for axis, n in reversed(list(enumerate(values.shape))):
        own = own.take((np.arange(wide.shape[axis]) - _PAD) // side, axis, mode="clip")
        lines = np.moveaxis(wide, axis, 0)
        lines[:_PAD], lines[_PAD + n :] = lines[_PAD], lines[_PAD + n - 1]
    _relax(wide.ravel(), gaps, filters, flat(own), cells.taps)
    return wide.ravel()[gaps]
