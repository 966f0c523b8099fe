"""Which places (z, y, x) lie near which others."""

import numpy as np

from xwave.kernels.jit import jit


@jit
def _close(
    first: np.ndarray, second: np.ndarray, numbers: np.ndarray, bands: np.ndarray, reach: float
) -> np.ndarray:
    """Flat indices of the close pairs. Each of `first` is tried with its band of `second`."""
    found = [0]
    for j in range(len(first)):
        z, y, x = first[j, 0], first[j, 1], first[j, 2]
        for i in range(bands[0, j], bands[1, j]):
            dz, dy, dx = second[i, 0] - z, second[i, 1] - y, second[i, 2] - x
            if dz * dz + dy * dy + dx * dx <= reach**2:
                found.append(j * len(second) + numbers[i])
    return np.array(found)[1:]


def pairs(first: np.ndarray, second: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the places within `reach` of each other, in order."""
    order = np.argsort(second[:, 1], kind="stable")
    bands = np.searchsorted(
        second[order, 1], first[:, 1] + np.array([[-int(reach)], [int(reach) + 1]])
    )
    found = _close(np.ascontiguousarray(first), second[order], order, bands, float(reach))
    return np.divmod(np.sort(found), max(len(second), 1))
