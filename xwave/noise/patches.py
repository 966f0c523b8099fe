"""Small patches of an image, in a basis of orthonormal polynomials.

Under Gaussian noise, the coefficients of a patch fall into sets that are independent of each other,
while a source shows in all of them. So patches that are quiet in one set lie away from sources, and
yet are a fair sample of the noise in another. This is the idea of Ponomarenko et al. (2007).

Patches are tied to the whole array's origin, and tallies are of whole numbers, so chunks change no
bit of what is measured.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xwave.kernels.jit import jit
from xwave.kernels.window import Window, read

SIDE = {1: 16, 2: 4, 3: 4}  # by rank, in samples of a level
BINS_AN_OCTAVE = 8
FIXED_POINT = 2.0**20


@lru_cache
def polynomials(side: int) -> np.ndarray:
    """Row k has degree k, so that a smooth trend leaks into no higher coefficient."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, side), side - 1))[0].T


@lru_cache
def degrees(ndim: int) -> np.ndarray:
    """Of each coefficient along each axis, from the lowest total degree to the highest."""
    return np.array(sorted(np.ndindex((SIDE[ndim],) * ndim), key=sum))


@lru_cache
def basis(ndim: int) -> np.ndarray:
    lines = polynomials(SIDE[ndim])
    return np.array([reduce(np.kron, lines[own]) for own in degrees(ndim)])


@jit
def _project(matrix: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    """matrix @ samples, adding in one order wherever a patch lies. BLAS would not."""
    for first in range(0, samples.shape[1], 256):
        for k in range(len(matrix)):
            total = out[k, first : first + 256]
            total[:] = 0
            for j in range(len(samples)):
                weight, row = matrix[k, j], samples[j, first : first + 256]
                for i in range(total.size):
                    total[i] += weight * row[i]


class Patches(NamedTuple):
    """Of one batch element. Each array ends in the grid of patches."""

    coefficients: np.ndarray  # NaN in a patch that has a gap
    means: np.ndarray
    ties: np.ndarray  # the share of a patch's samples that equal the one before


def grid_of(window: Window, level: int, stride: int, margin: int = 0) -> list[range]:
    """The numbers of the whole patches that start in the core, or within `margin` patches."""
    extent = SIDE[len(window)] << level
    return [
        range(
            max(-(-span.start // stride) - margin, 0),
            min(-(-span.stop // stride) + margin, (span.size - extent) // stride + 1),
        )
        for span in window
    ]


def patches(
    image: np.ndarray,
    window: Window,
    grid: Sequence[range],
    level: int,
    stride: int,
    matrix: np.ndarray,
) -> Patches:
    """Patch p starts at p · stride, and its samples are means of 2^level along each axis."""
    ndim, side = len(window), SIDE[len(window)]
    ranges = [[(own[0] * stride, own[-1] * stride + (side << level))] for own in grid]
    values = read(image, window, ranges).astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        for axis in list(range(ndim)) * level:
            values = np.moveaxis(values, axis, 0)
            values = np.moveaxis((values[::2] + values[1::2]) / 2, 0, axis)
        view = sliding_window_view(values, (side,) * ndim)[
            (slice(None, None, stride >> level),) * ndim
        ]
        shape = view.shape[:ndim]
        samples = np.moveaxis(view, range(ndim), range(-ndim, 0)).reshape(side**ndim, -1)
        first, samples = samples[0], samples - samples[0]  # so that a flat patch gives exact zeros
        out = np.empty((len(matrix), samples.shape[1]))
        _project(matrix, np.ascontiguousarray(samples), out)
        means = first + sum(samples) / len(samples)
        out[:, ~np.isfinite(means)] = np.nan
        ties = (samples[1:] == samples[:-1]).mean(axis=0)
    return Patches(out.reshape(-1, *shape), means.reshape(shape), ties.reshape(shape))


def energy(coefficients: np.ndarray) -> np.ndarray:
    """The mean square along the first axis."""
    with np.errstate(over="ignore"):
        return reduce(np.add, (row * row for row in coefficients)) / len(coefficients)


_SHIFT = 52 - int(math.log2(BINS_AN_OCTAVE))


def bin_of(positive: np.ndarray) -> np.ndarray:
    """The top of a float's bits: bins of equal ratio, for which no range need be known."""
    return np.ascontiguousarray(positive, np.float64).view(np.int64) >> _SHIFT


def value_of(bins: np.ndarray) -> np.ndarray:
    return ((bins << _SHIFT) + (1 << _SHIFT - 1)).view(np.float64)


class Tally(NamedTuple):
    """For each group, and each bin of how loud a patch is: a count, and sums of some energies."""

    keys: np.ndarray  # group · 2^16 + bin, in rising order
    sums: np.ndarray  # the count, and then each energy over the bin's value, in fixed point

    @classmethod
    def of(
        cls, groups: np.ndarray | int, loudness: np.ndarray, energies: Sequence[np.ndarray]
    ) -> "Tally":
        """Gaps and flat patches are left out."""
        usable = np.isfinite(loudness + sum(energies)) & (loudness > 1e-300)
        bins = bin_of(loudness[usable])
        unit = FIXED_POINT / value_of(bins)
        columns = [np.rint(np.minimum(each[usable] * unit, FIXED_POINT**1.6)) for each in energies]
        keys = (np.broadcast_to(groups, usable.shape)[usable].astype(np.int64) << 16) + bins
        return _summed(keys, [np.ones(keys.size), *columns])

    def group(self, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From quiet to loud: each bin's value, its count, and its sums of energies."""
        own = self.keys >> 16 == number
        values = value_of(self.keys[own] & 0xFFFF)
        return values, self.sums[own, 0], self.sums[own, 1:] * (values / FIXED_POINT)[:, None]


def _summed(keys: np.ndarray, columns: Sequence[np.ndarray]) -> Tally:
    if keys.size and np.ptp(keys) < 4 * keys.size:  # quicker than sorting
        low = keys.min()
        present = np.bincount(keys - low) > 0
        found, where = np.flatnonzero(present) + low, (np.cumsum(present) - 1)[keys - low]
    else:
        found, where = np.unique(keys, return_inverse=True)
    return Tally(
        found, np.stack([np.bincount(where, each, found.size) for each in columns], axis=1)
    )


def merged(parts: Sequence[Tally]) -> Tally:
    keys, sums = (np.concatenate(each) for each in zip(*parts))
    return _summed(keys, list(sums.T))


def between(counts: np.ndarray, low: float, high: float) -> np.ndarray:
    """The share of each bin that lies between two quantiles."""
    ends = np.cumsum(counts) / max(counts.sum(), 1)
    starts = ends - counts / max(counts.sum(), 1)
    return np.clip(np.minimum(ends, high) - np.maximum(starts, low), 0, None) / (ends - starts)
