"""Which places (z, y, x) lie near which others."""

import numpy as np

from xwave.detection.samples import point
from xwave.kernels.jit import jit

_STRIP = 2**32  # longer than any row
_BESIDE = _STRIP * np.arange(-1, 2)[:, None]


@jit
def _close(
    first: np.ndarray, second: np.ndarray, bands: np.ndarray, reach: float, out: np.ndarray
) -> int:
    """Into `out`, the indices of the close pairs; and how many they are.

    Each of `first` is tried with its `bands` of `second`.
    """
    count = 0
    for j in range(len(first)):
        z, y, x = point(first, j)
        for band in bands[j]:
            for i in range(band[0], band[1]):
                dz, dy, dx = second[i, 0] - z, second[i, 1] - y, second[i, 2] - x
                out[0, count], out[1, count] = j, i
                count += dz * dz + dy * dy + dx * dx <= reach * reach
    return count


def lengths(offsets: np.ndarray) -> np.ndarray:
    """`np.linalg.norm` is slow on such short rows."""
    z, y, x = offsets.T
    return np.sqrt(z * z + y * y + x * x)


def pairs(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the places within `reach` of each other, in order."""
    # `second` is sorted into strips, so that three short runs of it hold all that may be close.
    side = int(reach) + 1
    keys = second[:, 1] // side * _STRIP + second[:, 2]
    order, own = np.argsort(keys), first[:, 1] // side * _STRIP + first[:, 2]
    bands = np.searchsorted(keys[order], own[:, None, None] + _BESIDE + [1 - side, side])
    found = np.empty((2, np.ptp(bands, axis=2).sum()), np.int64)
    j, i = found[
        :, : _close(np.ascontiguousarray(first), second.take(order, 0), bands, float(reach), found)
    ]
    return np.divmod(np.sort(j * len(second) + order[i]), max(len(second), 1))
