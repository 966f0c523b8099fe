"""Small patches of an image, in a basis of orthonormal polynomials.

Under Gaussian noise, the coefficients of a patch fall into sets that are independent of each other,
while a source shows in all of them. So patches that are quiet in one set lie away from sources, and
yet are a fair sample of the noise in another. This is the idea of Ponomarenko et al. (2007).
"""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from xwave.kernels import atrous
from xwave.kernels.jit import jit
from xwave.kernels.window import whole
from xwave.noise.settings import HIGH_DEGREE, PATCH_SIDE


@lru_cache
def polynomials(side: int) -> np.ndarray:
    """Row k has degree k, so that a smooth trend leaks into no higher coefficient."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, side), side - 1))[0].T


@lru_cache
def degrees(ndim: int) -> np.ndarray:
    """Of each coefficient along each axis, from the lowest total degree to the highest.

    The mean, of degree 0, is not among the coefficients.
    """
    return np.array(sorted(np.ndindex((PATCH_SIDE[ndim],) * ndim), key=sum)[1:])


@lru_cache
def basis(ndim: int) -> np.ndarray:
    lines = polynomials(PATCH_SIDE[ndim])
    return np.array([reduce(np.kron, lines[own]) for own in degrees(ndim)])


def is_high(ndim: int) -> np.ndarray:
    """For each coefficient, whether its frequency is so high that it holds little but noise."""
    total = degrees(ndim).sum(1)
    return total > HIGH_DEGREE * total.max()


def is_slope(ndim: int) -> np.ndarray:
    return degrees(ndim).sum(1) == 1


@jit
def _project(
    values: np.ndarray, starts: np.ndarray, offsets: np.ndarray, matrix: np.ndarray, out: np.ndarray
) -> None:
    """Into `out`: matrix @ samples, and then each patch's mean and its share of ties.

    It adds in one order on any machine and thread. BLAS would not.
    """
    samples = np.empty((len(offsets), 128))
    for begin in range(0, len(starts), 128):
        own = starts[begin : begin + 128]
        means, ties = out[-2, begin : begin + 128], out[-1, begin : begin + 128]
        for j in range(len(offsets)):
            row, shifted, before = samples[j], values[offsets[j] :], samples[max(j - 1, 0)]
            for i in range(own.size):  # less the first, so that a flat patch gives exact zeros
                row[i] = np.float64(shifted[own[i]]) - values[own[i]]
            for i in range(own.size):
                means[i] = means[i] + row[i] if j else row[i]
                ties[i] = ties[i] + (row[i] == before[i]) if j else 0
        for i in range(own.size):
            means[i] = values[own[i]] + means[i] / len(offsets)
            ties[i] /= len(offsets) - 1
        for k in range(len(matrix)):
            total = out[k, begin : begin + 128]
            for i in range(own.size):
                total[i] = means[i] - means[i]  # NaN if there is a gap
            for j in range(0, len(offsets), 4):
                a, b, c, d = samples[j], samples[j + 1], samples[j + 2], samples[j + 3]
                ta, tb, tc, td = matrix[k, j], matrix[k, j + 1], matrix[k, j + 2], matrix[k, j + 3]
                for i in range(own.size):
                    total[i] = total[i] + ta * a[i] + tb * b[i] + tc * c[i] + td * d[i]


class Patches(NamedTuple):
    """Each array ends in the grid of patches."""

    coefficients: np.ndarray  # NaN in a patch that has a gap
    means: np.ndarray
    ties: np.ndarray  # the share of a patch's samples that equal the one before


def project(image: np.ndarray, stride: int, matrix: np.ndarray | None = None) -> Patches:
    """The patches that start every `stride` samples, in the `basis` or by another `matrix`."""
    side, image = PATCH_SIDE[image.ndim], np.ascontiguousarray(image)
    matrix = basis(image.ndim) if matrix is None else matrix
    grid = [max((n - side) // stride + 1, 0) for n in image.shape]
    steps = np.cumprod([1, *image.shape[:0:-1]])[::-1]

    def places(counts: Sequence[int], apart: int) -> np.ndarray:
        lines = (np.arange(n, dtype=np.uint64) * int(s * apart) for n, s in zip(counts, steps))
        return reduce(np.add.outer, lines).ravel()

    out = np.empty((len(matrix) + 2, *grid))
    starts, offsets = places(grid, stride), places([side] * image.ndim, 1)
    _project(image.ravel(), starts, offsets, matrix, out.reshape(len(out), -1))
    return Patches(out[:-2], out[-2], out[-1])


def energy(coefficients: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each patch's mean square of the `chosen` coefficients."""
    total = np.zeros(coefficients.shape[1:])
    for row in np.flatnonzero(chosen):
        total += np.square(coefficients[row])
    return total / chosen.sum()


def summed(values: np.ndarray, side: int) -> np.ndarray:
    """Over squares of `side` samples. What is left over at the ends is dropped."""
    for axis, n in enumerate(values.shape):
        ends = (slice(first, n - n % side, side) for first in range(side))
        values = reduce(np.add, (values[(slice(None),) * axis + (own,)] for own in ends))
    return values


def halved(image: np.ndarray, times: int = 1) -> np.ndarray:
    """Binned by 2 along each axis."""
    for _ in range(times):
        image = summed(image, 2) / 2**image.ndim
    return image


def smoothed(values: np.ndarray, steps: int) -> np.ndarray:
    window = whole(values.shape, ["reflect"] * values.ndim)
    return deque(atrous.smoothings(values, window, atrous.B3, range(steps)), maxlen=1)[0]


def local_mean(values: np.ndarray, weights: np.ndarray, steps: int) -> np.ndarray:
    """A weighted mean over so many B3 steps. It is NaN far from all weight."""
    return smoothed(np.where(weights > 0, weights * values, 0), steps) / smoothed(weights, steps)
