"""Filling gaps, from the coarsest scale to the finest.

At each scale, the image is its coarser self and a rest, which is predicted as the data nearby
shows that it can be. So noise is not carried into a gap, a slope is, and a ridge goes on in its own
direction.
"""

import numpy as np
from scipy import ndimage

from xwave.kernels.atrous import has_gaps, split
from xwave.kernels.jit import jit
from xwave.kernels.window import as_float
from xwave.repair.prediction import predicted

LEAST_MARGIN = 32  # of data round a tile, for it to be filled about as the whole would be

_FEWEST = 64  # samples: a coarser level shows nothing that could be predicted


@jit
def _add_to_halved(cube: np.ndarray, out: np.ndarray) -> None:
    for z, y in np.ndindex(cube.shape[:2]):
        line, sums = cube[z, y], out[z // 2, y // 2]
        for x in range(line.size // 2):
            sums[x] += line[2 * x] + line[2 * x + 1]
        if line.size % 2:
            sums[-1] += line[-1]


def _as_cube(values: np.ndarray) -> np.ndarray:
    return values[(None,) * (3 - values.ndim)]


def _halved(values: np.ndarray) -> np.ndarray:
    """The sums in boxes of two samples a side."""
    out = np.zeros([(n + 1) // 2 for n in values.shape], values.dtype)
    _add_to_halved(_as_cube(values), _as_cube(out))
    return out


@jit
def _interpolate(coarse: np.ndarray, out: np.ndarray) -> None:
    """A fine sample has ¾ of the coarse one that it lies in, and ¼ of the next nearest."""
    (depth, height, width), quarter = coarse.shape, out.dtype.type(0.25)
    line = np.empty(width + 2, out.dtype)
    for z, y in np.ndindex(out.shape[:2]):
        own, beside = coarse[z // 2], coarse[min(max((z + 1) // 2 - 1 + z % 2, 0), depth - 1)]
        row = min(max((y + 1) // 2 - 1 + y % 2, 0), height - 1)
        a, b, c, d, fine = own[y // 2], own[row], beside[y // 2], beside[row], out[z, y]
        for x in range(width):
            near, far = a[x] + quarter * (b[x] - a[x]), c[x] + quarter * (d[x] - c[x])
            line[x + 1] = near + quarter * (far - near)
        line[0], line[-1] = line[1], line[-2]
        for x in range(fine.size // 2):
            fine[2 * x] = line[x + 1] + quarter * (line[x] - line[x + 1])
            fine[2 * x + 1] = line[x + 1] + quarter * (line[x + 2] - line[x + 1])
        if fine.size % 2:
            fine[-1] = line[-2] + quarter * (line[-3] - line[-2])


def _doubled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Back on the finer grid."""
    out = np.empty(shape, values.dtype)
    _interpolate(_as_cube(values), _as_cube(out))
    return out


def _levels(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means, filled where there are no `counts`; and on their grid, the next coarser level."""
    with np.errstate(invalid="ignore"):
        means, missing = sums / counts, np.flatnonzero(counts == 0)
    if means.size == 1:
        return means, means
    coarse, coarser = _levels(_halved(sums), _halved(counts))
    guess = _doubled(coarse, means.shape)
    if missing.size:
        found = guess.take(missing)
        if means.size >= _FEWEST:
            trend = _doubled(coarser, means.shape)
            below = trend.take(missing)
            found = below + predicted(np.subtract(means, trend, out=trend), missing, found - below)
        means.put(missing, found)
    return means, guess


def filled(tile: np.ndarray) -> np.ndarray:
    """With all its gaps filled, unless it has nothing else."""
    known, valid = split(tile)
    if (missing := np.flatnonzero(valid == 0)).size == tile.size:
        return np.full_like(tile, np.nan)
    # In these units, squares and sums neither vanish nor overflow.
    unit = max(known.max(), -known.min()) or 1
    known.put(missing, _levels(known / unit, valid)[0].take(missing) * unit)
    return known


def filled_within(distance: int, tile: np.ndarray) -> np.ndarray:
    """Only those that lie within `distance` of the data along every axis."""
    if not has_gaps(tile := as_float(tile)):
        return tile
    # No gap is too far if a sparse lattice shows data near every place, as it mostly does.
    lattice = np.isfinite(tile[(slice(None, None, max(distance // 4, 1)),) * tile.ndim])
    if distance >= 4 and ndimage.maximum_filter(lattice, 5).all():
        return filled(tile)
    return np.where(
        ndimage.maximum_filter(np.isfinite(tile), 2 * distance + 1), filled(tile), np.nan
    )
