"""The σ of a plane by iterated 3σ clipping (Starck & Bijaoui 1994), corrected for the clipping.

It is worked out from a histogram of |coefficient|, which merges exactly from block to block.
"""

import math
from typing import NamedTuple

import numpy as np

from xwave.kernels import atrous
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.jit import flat, jit, leaf
from xwave.kernels.window import Window, cut, padded, trailing, whole
from xwave.transforms.atrous import noise_levels

# A value's bin is the top of its float64 bit pattern: 64 bins an octave at every magnitude, so
# no range need be known beforehand, and integer counts merge the same in any order.
_SHIFT = 46
_BINS = 0x7FF << (52 - _SHIFT)  # the bin of infinity, reused for the count of whole numbers
_FRINGE_COUNT = _BINS + 1
_SLOTS = _BINS + 2
_CLIP = 3.0
_ONE_COUNT = 1.5  # covers a step of one count, and what its neighbours add

# Half the side of a square of equal values that noise, even of integers, hardly ever makes.
_FLAT = {1: 16, 2: 4, 3: 2}
_FRINGE = {1: 12, 2: 12, 3: 6}  # samples beside a flat region that are left out with it


class Histogram(NamedTuple):
    """The bins that are not empty, keyed element · _SLOTS + bin, in rising order."""

    keys: np.ndarray
    counts: np.ndarray
    elements: int


@jit
def _count(
    planes: np.ndarray, levels: np.ndarray, lattice: float, keys: np.ndarray, counts: np.ndarray
) -> int:
    """Both are (element, row, sample). `levels` may have one element, or one row, for all."""
    bins, found = np.zeros(2 << (63 - _SHIFT), np.int64), 0
    height, width = planes.shape[1:]
    at = np.empty(min(width, 2048), np.uint32)
    for element in range(len(planes)):
        low, high, on_lattice = _BINS, 0, 0
        for y, piece in np.ndindex(height, -(-width // at.size)):
            own = planes[element, y, piece * at.size :][: at.size]
            level = levels[element % len(levels), y % levels.shape[1], piece * at.size :]
            for i in range(own.size):
                index = int(np.float64(abs(own[i] / level[i])).view(np.int64) >> _SHIFT)
                at[i] = index
                low = min(low, index if index else _BINS)
                high = max(high, index if index < _BINS else 0)
                on_lattice += (np.rint(own[i] * lattice) == own[i] * lattice) & (index < _BINS)
            for i in range(own.size):
                bins[at[i]] += 1
        bins[_BINS] = on_lattice if lattice else 0
        for first, stop in ((0, 1), (low, high + 1), (_BINS, _BINS + 1)):
            for index in range(first, stop):
                if bins[index]:
                    keys[found], counts[found] = element * _SLOTS + index, bins[index]
                    bins[index], found = 0, found + 1
    return found


def _erode(mask: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Where `length` samples in a row are all true; the axis shrinks by length − 1."""
    mask, covered = np.moveaxis(mask, axis, 0), 1
    while covered < length:
        shift = min(covered, length - covered)
        mask, covered = mask[shift:] & mask[:-shift], covered + shift
    return np.moveaxis(mask, 0, axis)


@jit
def _has_run(planes: np.ndarray, length: int) -> bool:
    """A quick look, along every length-th row, for as many equal values in a row."""
    for plane in planes:
        for y in range(0, len(plane), length):
            left, right, pairs, run = plane[y, :-1], plane[y, 1:], 0, 1
            for x in range(left.size):  # this vectorises, and mostly settles it
                pairs += left[x] == right[x]
            for x in range(left.size if pairs >= length - 1 else 0):
                run = run + 1 if left[x] == right[x] else 1
                if run >= length:
                    return True
    return planes.shape[2] < length


def flat_reach(ndim: int) -> int:
    return 2 * _FLAT[ndim] + _FRINGE[ndim]


def _constant(plane: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray] | None:
    """Where the core is in a constant region, such as a border of zeros; and in or beside one."""
    ndim, half = len(window), _FLAT[len(window)]
    rows = flat(plane).reshape(-1, plane.shape[-2] if ndim > 1 else 1, plane.shape[-1])
    if not _has_run(rows, half + 1):
        return None
    # Continuing an edge would make it flat.
    window = tuple(s._replace(mode="mirror") if s.mode == "nearest" else s for s in window)
    plane, axes, centres = padded(plane, window, flat_reach(ndim)), range(-ndim, 0), np.True_
    for along in axes:
        moved = np.moveaxis(plane, along, 0)
        same = np.moveaxis(moved[1:] == moved[:-1], 0, along)
        for axis in axes:
            same = _erode(same, axis, 2 * half + (axis != along))
        centres = centres & same
    outside = far = np.logical_not(centres)
    for axis in axes:
        outside = _erode(outside, axis, 2 * half + 1)
        far = _erode(far, axis, 2 * (half + _FRINGE[ndim]) + 1)
    return ~outside[trailing([slice(_FRINGE[ndim], -_FRINGE[ndim])] * ndim)], ~far


def histogram(plane: np.ndarray, window: Window, level: np.ndarray, lattice: float) -> Histogram:
    """Of |plane| / level on the core, without gaps and constant regions.

    Also counted: how often plane · lattice is a whole number, as it is for an integer image.
    """
    core = cut(plane, window)
    if (constant := _constant(plane, window)) is not None:
        inside, unusable = constant
        level = np.where(unusable, np.nan, level)
    shape = (-1, math.prod(core.shape[-len(window) :]))
    rows = flat(core).reshape(-1, shape[1] // core.shape[-1], core.shape[-1])
    if level.size == level.shape[-1]:
        levels = flat(np.broadcast_to(level.ravel(), rows.shape[-1])).reshape(1, 1, -1)
    else:
        levels = flat(np.broadcast_to(level, core.shape)).reshape(rows.shape)
    keys, counts = np.empty((2, len(rows) * (min(shape[1], _BINS) + 1)), np.int64)
    found = _count(rows, levels, plane.dtype.type(lattice), keys, counts)
    summary = Histogram(keys[:found].copy(), counts[:found].copy(), len(rows))
    if constant is None:
        return summary
    fringe = (unusable & ~inside & np.isfinite(core)).reshape(shape).sum(1)
    return merge_histograms(
        summary, Histogram(np.arange(len(rows)) * _SLOTS + _FRINGE_COUNT, fringe, len(rows))
    )


def merge_histograms(*parts: Histogram) -> Histogram:
    keys, where = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
    counts = np.bincount(where, np.concatenate([part.counts for part in parts]))
    return Histogram(keys, counts.astype(np.int64), parts[0].elements)


class _Bins(NamedTuple):
    """Those of a histogram that hold magnitudes."""

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray


@leaf
def _clipped(bins: _Bins, first: int, stop: int, on_lattice: int, fringe: int) -> float:
    """Iterated 3σ clipping of one element, which has the bins from `first` to `stop`."""
    low, high, counts, total = bins.low, bins.high, bins.counts, 0
    for i in range(first, stop):
        total += counts[i]
    if 4 * total <= fringe:  # small islands in a constant sea are sources without noise
        return 0.0
    middle, below, zeros = first, counts[first], counts[first] * (low[first] == 0)
    while below < total / 2:
        middle += 1
        below += counts[middle]
    # Noise below one count shows as rare steps of one count, which are not outliers.
    least = _ONE_COUNT if on_lattice > 0.75 * total and zeros < 0.7 * total else 0.0
    sigma = high[middle] * MEDIAN_TO_SIGMA if low[middle] else 0.0
    for _ in range(200):
        limit = max(_CLIP * sigma, least)
        if limit == 0:
            break
        kept = squares = 0.0
        for i in range(first, stop):
            if low[i] >= limit:
                break
            top = min(high[i], limit)
            share = counts[i] * (top - low[i]) / (high[i] - low[i])
            kept, squares = kept + share, squares + share * ((low[i] + top) / (2 * limit)) ** 2
        # A Gaussian cut at ±t keeps this much of its variance.
        t = limit / sigma if _CLIP * sigma > 0.1 * limit else 30.0
        left = 1 - t * math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erf(t / math.sqrt(2))
        sigma, previous = limit * math.sqrt(squares / kept / left), sigma
        if abs(sigma - previous) <= 1e-9 * sigma:
            break
    return sigma


@jit
def _clip_each(
    bins: _Bins, ends: np.ndarray, on_lattice: np.ndarray, fringe: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(out)):
        out[i] = _clipped(bins, ends[i], ends[i + 1], on_lattice[i], fringe[i])


def clipped_sigma(summary: Histogram) -> np.ndarray:
    """Each element's σ by 3σ clipping, corrected for the clipping; 0 if there is no noise."""
    (element, slot), counts = np.divmod(summary.keys, _SLOTS), summary.counts
    on_lattice, fringe = (
        np.bincount(element, counts * (slot == own), summary.elements).astype(np.int64)
        for own in (_BINS, _FRINGE_COUNT)
    )
    element, slot, counts = (each[slot < _BINS] for each in (element, slot, counts))
    low, high = ((each << _SHIFT).view(np.float64) for each in (slot, slot + 1))
    ends, out = (
        np.searchsorted(element, np.arange(summary.elements + 1)),
        np.empty(summary.elements),
    )
    _clip_each(_Bins(low, high, counts), ends, on_lattice, fringe, out)
    return out


def finest_plane(image: np.ndarray) -> tuple[np.ndarray, float]:
    """A frame's first à trous plane, and the σ of the white noise that clipping finds in it."""
    window = whole(image.shape, ["mirror"] * image.ndim)
    (plane,), _ = atrous.planes(image, window, atrous.B3, 1)
    (level,) = noise_levels.levels(image, np.ones((1,) * image.ndim), window, atrous.B3, [1])
    return plane, clipped_sigma(histogram(plane, window, level, atrous.B3[0] ** -image.ndim)).item()
