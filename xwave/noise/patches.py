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

from xwave.kernels.jit import flat, jit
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
def _project(
    values: np.ndarray, starts: np.ndarray, offsets: np.ndarray, matrix: np.ndarray, out: np.ndarray
) -> None:
    """Into `out`: matrix @ samples, and then each patch's mean and its share of ties.

    It adds in one order wherever a patch lies. BLAS would not.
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
    values = read(image, window, ranges).astype(np.float64, order="C")
    with np.errstate(invalid="ignore", over="ignore"):
        for axis in list(range(ndim)) * level:
            even, odd = (values[(slice(None),) * axis + (slice(i, None, 2),)] for i in (0, 1))
            values = (even + odd) / 2
    shape, steps = [len(own) for own in grid], np.array(values.strides) // values.itemsize

    def places(counts: Sequence[int], apart: int) -> np.ndarray:
        lines = (np.arange(n, dtype=np.uint64) * int(s * apart) for n, s in zip(counts, steps))
        return reduce(np.add.outer, lines).ravel()

    out = np.empty((len(matrix) + 2, *shape))
    starts, offsets = places(shape, stride >> level), places([side] * ndim, 1)
    _project(values.ravel(), starts, offsets, matrix, out.reshape(len(out), -1))
    return Patches(out[:-2], out[-2], out[-1])


def energy(coefficients: np.ndarray) -> np.ndarray:
    """The mean square along the first axis."""
    with np.errstate(over="ignore"):
        return reduce(np.add, (row * row for row in coefficients)) / len(coefficients)


_SHIFT = 52 - int(math.log2(BINS_AN_OCTAVE))


def value_of(bins: np.ndarray) -> np.ndarray:
    """A bin is the top of a float's bits: all are of equal ratio, and no range need be known."""
    return ((bins << _SHIFT) + (1 << _SHIFT - 1)).view(np.float64)


class Tally(NamedTuple):
    """For each group, and each bin of how loud a patch is: a count, and sums of some energies."""

    keys: np.ndarray  # group · 2^16 + bin, in rising order
    sums: np.ndarray  # the count, and then each energy over the bin's value, in fixed point

    @classmethod
    def of(
        cls,
        groups: np.ndarray | int,
        loudness: np.ndarray,
        energies: Sequence[np.ndarray] | np.ndarray,
    ) -> "Tally":
        """Gaps and flat patches are left out."""
        groups = np.broadcast_to(groups, loudness.shape).astype(np.int64)
        keys, sums = _tallied(
            *map(flat, (groups, np.asarray(loudness, float), np.asarray(energies, float))),
            len(energies),
        )
        order = np.argsort(keys)
        return cls(keys[order], sums[order])

    def group(self, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From quiet to loud: each bin's value, its count, and its sums of energies."""
        own = self.keys >> 16 == number
        values = value_of(self.keys[own] & 0xFFFF)
        return values, self.sums[own, 0], self.sums[own, 1:] * (values / FIXED_POINT)[:, None]


@jit
def _tallied(
    groups: np.ndarray, loudness: np.ndarray, energies: np.ndarray, kinds: int
) -> tuple[np.ndarray, np.ndarray]:
    """A tally's keys and sums, in no set order. `energies` are `kinds` rows, end to end."""
    size, bits, count = len(loudness), loudness.view(np.int64), 0
    keys, sums = np.empty(size, np.int64), np.empty((size, 1 + kinds))
    slots = np.zeros(2 << int(math.log2(size + 1) + 1), np.int32)  # a hash table of rows, from 1
    for i in range(size):
        total = loudness[i]
        for kind in range(kinds):
            total += energies[kind * size + i]
        if not (math.isfinite(total) and loudness[i] > 1e-300):
            continue
        own = bits[i] >> _SHIFT
        key, slot = (groups[i] << 16) + own, (groups[i] * 7919 + own) & (len(slots) - 1)
        while slots[slot] and keys[slots[slot] - 1] != key:
            slot = (slot + 4099) & (len(slots) - 1)
        if not slots[slot]:
            keys[count], slots[slot] = key, count + 1
            sums[count] = 0
            count += 1
        row = slots[slot] - 1
        unit = FIXED_POINT / np.int64((own << _SHIFT) + (1 << _SHIFT - 1)).view(np.float64)
        sums[row, 0] += 1
        for kind in range(kinds):
            sums[row, 1 + kind] += np.rint(min(energies[kind * size + i] * unit, FIXED_POINT**1.6))
    return keys[:count], sums[:count]


def merged(parts: Sequence[Tally]) -> Tally:
    keys, sums = (np.concatenate(each) for each in zip(*parts))
    found, where = np.unique(keys, return_inverse=True)
    return Tally(found, np.stack([np.bincount(where, each, found.size) for each in sums.T], axis=1))


def between(counts: np.ndarray, low: float, high: float) -> np.ndarray:
    """The share of each bin that lies between two quantiles."""
    ends = np.cumsum(counts) / max(counts.sum(), 1)
    starts = ends - counts / max(counts.sum(), 1)
    return np.clip(np.minimum(ends, high) - np.maximum(starts, low), 0, None) / (ends - starts)
