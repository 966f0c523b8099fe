"""Stripes: what a column shares along its length, beyond what the image's own detail would.

The rows are averaged in short runs, and split by scale across the stripes. In each column, slow
cosines are fitted to each scale, with little weight wherever the image is busy, as on a star.
Faster cosines show how much of that is chance, and only the excess is removed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from xwave.kernels import atrous
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.ranks import quantiles
from xwave.kernels.window import as_float, whole

SHORTEST = 16  # samples

_RUN, _FEWEST_RUNS = 8, 64  # rows that are averaged, as long as that leaves so many runs
_MOST_MODES = 8  # cosines, the constant included
_ELONGATION = 8  # the least of a cosine's half wavelength over its stripes' width
_FIRST_RUNS = 32  # at most, whose median is a first guess
_ROUNDS = 2  # of weighing
_LEAST_ENERGY = 0.4  # of the median: no place weighs more than that would
_LONE_BOX, _LONE = 9, (5, 7)  # columns that a lone stripe is held against; σ at which it counts
_COLUMNS = 64  # widths of a stripe, over which their strength is judged
_CHANCE = 2.7  # times the power that chance gives: less is left alone
_FASTER, _GROWTH = 1.2, (0.7, 6)  # of power by scale: over its last growth; and its bounds

Shrink = Callable[[np.ndarray], np.ndarray]  # from amplitudes in σ to the share that is removed


def _runs(tile: np.ndarray, length: int) -> np.ndarray:
    sums, counts = (np.add.reduceat(a, np.arange(0, len(tile), length)) for a in atrous.split(tile))
    return sums.astype(float) / counts


def _cosines(length: int, count: int) -> np.ndarray:
    """(mode, place), at the middles of so many equal parts of the tile."""
    return np.cos(np.pi * np.outer(np.arange(count), (np.arange(length) + 0.5) / length))


def _weights(left: np.ndarray, width: int) -> np.ndarray:
    """One over the local energy of what the stripes do not explain."""
    energy, valid = atrous.split(left**2)
    box = (3, 4 * width + 1)
    energy = ndimage.uniform_filter(energy, box) / np.maximum(
        ndimage.uniform_filter(valid, box), 1e-3
    )
    # A sample that is far out by itself must not hide in that mean.
    energy = np.fmax(energy, left**2 / 4)
    least = _LEAST_ENERGY * np.median(energy[valid > 0]) + 1e-20
    return valid / (np.maximum(energy, 0) + least)


def _fit(
    plane: np.ndarray, weights: np.ndarray, cosines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(mode, column): each in turn, to what the others leave; and the root of its weight."""
    left, found, roots = np.nan_to_num(plane), [], np.sqrt(cosines**2 @ weights) + 1e-30
    for cosine, root in zip(cosines, roots):
        found.append(cosine @ (weights * left) / root**2)
        left -= np.outer(cosine, found[-1])
    return np.array(found), roots


def _stripes(plane: np.ndarray, width: int, rows: int, shrink: Shrink) -> np.ndarray:
    """(mode, column): the amplitudes of those in one plane of the runs."""
    count = int(np.clip(rows // (2 * _ELONGATION * width), 1, min(_MOST_MODES, len(plane) // 6)))
    cosines = _cosines(len(plane), 2 * count + 4)
    out = np.zeros((_MOST_MODES, plane.shape[1]))
    some = plane[:: -(-len(plane) // _FIRST_RUNS)]
    left = plane - np.nan_to_num(quantiles(some, [len(some), 1], [0.5])[0])
    for _ in range(_ROUNDS):
        weights = _weights(left, width)
        found, roots = _fit(plane, weights, cosines)
        left = plane - cosines[:count].T @ found[:count]
    scores, seen = found * roots, weights.any(axis=0)
    chance = MEDIAN_TO_SIGMA * np.median(np.abs(scores[count:, seen])) + 1e-30
    out[:count] = found[:count] * shrink(scores[:count] / chance)
    return out


def _lone(scores: np.ndarray) -> np.ndarray:
    """Of those that stand out from the other columns too."""
    beyond = np.abs(scores) / max(MEDIAN_TO_SIGMA * np.median(np.abs(scores[0])), 1)
    bad = np.interp(beyond[0], _LONE, (0, 1))
    return bad * np.maximum(1 - 2 / np.maximum(scores**2, 1), 0)


def _dense(width: int, scores: np.ndarray) -> np.ndarray:
    """Wiener's gain, from a power that a few columns cannot raise much."""
    power, box = scores**2, (1, _COLUMNS * width + 1)
    typical = ndimage.uniform_filter(np.minimum(power, 9), box)
    typical = ndimage.uniform_filter(np.minimum(power, 9 * np.maximum(typical, 1)), box)
    gain = np.maximum(1 - (_CHANCE / np.maximum(typical, 1)) ** 2, 0)
    # A stripe that changes along its length has some mean too.
    return gain * np.minimum(2 * gain[0], 1)


def _plausible(by_scale: list[np.ndarray]) -> list[np.ndarray]:
    """Wide stripes are like the image's own shapes. They count if finer ones lead up to them.

    From one scale to the next, their power may not grow much faster than it did before.
    """
    found = by_scale[:2]
    for j, amplitudes in enumerate(by_scale[2:], 2):
        before, last, own = (
            np.maximum(
                ndimage.uniform_filter1d((each**2).sum(axis=0), _COLUMNS * 2**j // 4 + 1), 1e-30
            )
            for each in (*found[-2:], amplitudes)
        )
        most = last * np.clip(_FASTER * last / before, *_GROWTH)
        found.append(amplitudes * np.minimum(most / own, 1))
    return found


@np.errstate(invalid="ignore")
def removed(axis: int, scales: int, tile: np.ndarray) -> np.ndarray:
    """The stripes run along `axis`."""
    tile = np.ascontiguousarray(np.moveaxis(as_float(tile), axis, 0))
    rows, valid = len(tile), np.isfinite(tile)
    runs = _runs(tile, int(np.clip(rows // _FEWEST_RUNS, 1, _RUN)))
    unit = np.nanmax(np.abs(runs), initial=0)
    if unit > 0 and tile.shape[1] > 2:
        runs /= unit
        wide = np.pad(runs, [(0, 0), (_LONE_BOX // 2,) * 2], "reflect")
        lone = _stripes(runs - quantiles(wide, [_LONE_BOX], [0.5])[0], 1, rows, _lone)
        runs -= _cosines(len(runs), _MOST_MODES).T @ lone
        planes, _ = atrous.planes(runs, whole(runs.shape, ["mirror"]), atrous.B3, scales)
        dense = _plausible(
            [_stripes(p, 2**j, rows, partial(_dense, 2**j)) for j, p in enumerate(planes)]
        )
        cosines = _cosines(rows, _MOST_MODES)
        tile = tile - cosines.T.astype(tile.dtype) @ (unit * sum(dense, lone)).astype(tile.dtype)
    return np.moveaxis(np.where(valid, tile, np.nan), 0, axis)
