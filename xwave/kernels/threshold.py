"""Hard thresholding and the sum of the planes in one pass, where numpy would make five."""

import numpy as np

from xwave.kernels.jit import flat, jit


@jit
def _add(image: np.ndarray, plane: np.ndarray, levels: np.ndarray, k: float) -> None:
    for y in range(len(image)):
        total, w, level = image[y], plane[y], levels[y % len(levels)]
        for x in range(total.size):
            total[x] += w[x] if abs(w[x]) > k * level[x] else w[x] - w[x]  # NaN stays NaN


def add_significant(image: np.ndarray, plane: np.ndarray, level: np.ndarray, k: float) -> None:
    """image += plane, where |plane| > k · level. `image` is contiguous."""
    rows = (-1, image.shape[-1])
    level = np.broadcast_to(
        level, image.shape if level.size > level.shape[-1] else (*level.shape[:-1], rows[1])
    )
    _add(
        image.reshape(rows),
        flat(plane).reshape(rows),
        flat(level).reshape(rows),
        image.dtype.type(k),
    )
