"""Separable filtering a row at a time, for work that is to stay in cache from filter to filter.

A cube's rows are its planes, flattened, and a signal is one row. A filter's result starts where its
first tap does. So it is shorter than its input; and what lies beyond its end, or between the lines
of a plane, is rubbish.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xwave.kernels import loops
from xwave.kernels.jit import leaf
from xwave.kernels.separable import Taps

_VECTORS = 64  # samples: a loop over a multiple of these has no slow remainder
_CACHE_LINE = 64  # bytes

# It multiplies and adds in one step, where the machine can. The à trous planes do not, so that they
# have the same bits on every machine.
combine = leaf(loops.weighted_sum, fastmath={"contract"})


def blank(shape: Sequence[int], length: int, dtype: np.dtype) -> np.ndarray:
    """Rows of zeros, with room to run over their ends. Each is an odd number of cache lines."""
    line, count = _CACHE_LINE // dtype.itemsize, math.prod(shape)
    pitch = (math.ceil(length / _VECTORS) + 1) * _VECTORS + line
    memory = np.zeros(count * pitch + line, dtype)
    first = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[first : first + count * pitch].reshape(*shape, pitch)


def of(array: np.ndarray) -> np.ndarray:
    """A copy of an array that has one batch axis, as (batch, row, pitch)."""
    plain = array.reshape(len(array), array.shape[1] if array.ndim > 2 else 1, -1)
    rows = blank(plain.shape[:2], plain.shape[2], array.dtype)
    rows[..., : plain.shape[2]] = plain
    return rows


class Across(NamedTuple):
    """Some filters, each with its taps for each axis of a row."""

    taps: np.ndarray
    starts: np.ndarray  # by axis, where in the row each tap starts
    shift: int  # the samples from the first to the middle

    @classmethod
    def of(
        cls, filters: Sequence[Sequence[Taps]], step: int, width: int, dtype: np.dtype
    ) -> "Across":
        """With taps `step` apart, for rows whose lines have that `width`."""
        taps = np.array(filters, dtype)
        starts = np.outer([width, 1][-taps.shape[1] :], np.arange(taps.shape[2])) * step
        return cls(taps, starts, int(starts[:, -1].sum()) // 2)


@leaf
def rounded(length: int) -> int:
    return (length + _VECTORS - 1) // _VECTORS * _VECTORS


@leaf
def across(
    own: Across, which: int, row: np.ndarray, length: int, spare: np.ndarray, out: np.ndarray
) -> None:
    """Filter a row of that `length`."""
    for axis in range(len(own.starts)):
        length -= own.starts[axis, -1]
        source, result = spare if axis else row, out if axis == len(own.starts) - 1 else spare
        combine(result[: rounded(length)], source, own.starts[axis], own.taps[which, axis])


@leaf
def down(
    ring: np.ndarray, last: int, taps: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> None:
    """Filter from row to row, in a ring that has row r at r modulo its length, up to the `last`.

    `starts` is room for a number for each tap.
    """
    count, pitch = ring.shape
    row = last % count
    for k in range(count):
        row = row + 1 if row + 1 < count else 0
        starts[k] = row * pitch
    combine(out, ring.reshape(-1), starts, taps)


@leaf
def add(values: np.ndarray, total: np.ndarray) -> None:
    for i in range(total.size):
        total[i] += values[i]
