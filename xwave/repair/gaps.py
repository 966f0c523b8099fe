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


def _halved(values: np.ndarray) -> np.ndarray:
    """The sums in boxes of two samples a side."""
    out, cube = (
        np.zeros([(n + 1) // 2 for n in values.shape], values.dtype),
        (None,) * (3 - values.ndim),
    )
    _add_to_halved(values[cube], out[cube])
    return out


def _doubled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Back on the finer grid, by linear interpolation."""
    for axis in reversed(range(values.ndim)):
        out = np.empty([n * (1 + (a == axis)) for a, n in enumerate(values.shape)], values.dtype)
        coarse, fine = np.moveaxis(values, axis, 0), np.moveaxis(out, axis, 0)
        step = (coarse[1:] - coarse[:-1]) / 4
        np.add(coarse[:-1], step, out=fine[1:-1:2])
        np.subtract(coarse[1:], step, out=fine[2::2])
        fine[0], fine[-1], values = coarse[0], coarse[-1], out
    return values[tuple(map(slice, shape))]


def _levels(sums: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means, filled where there are no `counts`; and on their grid, the next coarser level."""
    with np.errstate(invalid="ignore"):
        means, missing = sums / counts, np.flatnonzero(counts == 0)
    if means.size == 1:
        return means, means
    coarse, coarser = _levels(_halved(sums), _halved(counts))
    guess = _doubled(coarse, means.shape)
    if missing.size:
        found = guess.flat[missing]
        if means.size >= _FEWEST:
            trend = _doubled(coarser, means.shape)
            below = trend.flat[missing]
            found = below + predicted(means - trend, missing, found - below)
        means.flat[missing] = found
    return means, guess


def filled(tile: np.ndarray) -> np.ndarray:
    """With all its gaps filled, unless it has nothing else."""
    known, valid = split(tile)
    if not valid.any():
        return np.full_like(tile, np.nan)
    # In these units, squares and sums neither vanish nor overflow.
    unit = max(known.max(), -known.min()) or 1
    return np.where(valid, tile, _levels(known / unit, valid)[0] * unit)


def filled_within(distance: int, tile: np.ndarray) -> np.ndarray:
    """Only those that lie within `distance` of the data along every axis."""
    if not has_gaps(tile := as_float(tile)):
        return tile
    valid = np.isfinite(tile)
    # No gap is too far if a sparse lattice shows data near every place, as it mostly does.
    lattice = valid[(slice(None, None, max(distance // 4, 1)),) * tile.ndim]
    if distance >= 4 and ndimage.maximum_filter(lattice, 5).all():
        return filled(tile)
    return np.where(ndimage.maximum_filter(valid, 2 * distance + 1), filled(tile), np.nan)
