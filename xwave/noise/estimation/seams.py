"""Where one frame of a mosaic ends and the next begins.

A seam is a straight line across which the noise jumps. The cell is cut along its clearest seam, and
each part again. Parts with no jump between them are then joined, which undoes what a cut did beyond
the end of its seam. Frames that a gap keeps apart need no cut.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.kernels import atrous
from xwave.kernels.filter_noise import MEDIAN_TO_SIGMA
from xwave.kernels.jit import jit
from xwave.kernels.sorting import quantiles
from xwave.noise import settings
from xwave.noise.estimation import patches
from xwave.noise.estimation.level import Field
from xwave.noise.settings import BLOCK_SIDE

_STRETCH = 4  # blocks: a seam starts and ends at a multiple of these


class Cut(NamedTuple):
    """The plane of the places p with normal · p = distance, in patches."""

    normal: np.ndarray
    distance: float

    def heights(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.tensordot(self.normal, np.indices(shape), 1) - self.distance


def _turned(ndim: int, angle: float) -> np.ndarray:
    """A direction in the plane of the last two axes."""
    return np.array([0.0] * (ndim - 2) + [math.cos(angle), math.sin(angle)])


@lru_cache
def _normals(ndim: int) -> np.ndarray:
    """Frames may be turned in the image's plane. Any other axis is one of a stack."""
    angles = np.arange(settings.SEAM_ANGLES) * np.pi / settings.SEAM_ANGLES if ndim > 1 else ()
    return np.array([*np.eye(ndim)[: 1 if ndim != 2 else 0], *(_turned(ndim, a) for a in angles)])


def _by_block(logs: np.ndarray, side: int) -> np.ndarray:
    inside = np.isfinite(logs)
    return patches.summed(np.where(inside, logs, 0), side) / patches.summed(inside * 1.0, side)


def _jumps(blocks: np.ndarray) -> np.ndarray:
    """(axis, *blocks): the difference across each block, in units of a typical difference."""
    jumps = np.full((blocks.ndim, *blocks.shape), np.nan)
    for axis in range(blocks.ndim):
        along, own = np.moveaxis(blocks, axis, 0), np.moveaxis(jumps[axis], axis, 0)
        own[1:-1] = along[2:] - along[:-2]
        # A slope is the same on both sides; a seam is not.
        before, after = own[:-4], own[4:]
        agreed = np.clip(0, np.minimum(before, after), np.maximum(before, after))
        own[2:-2] -= np.where(np.isnan(agreed), 0, agreed)
    known = np.abs(jumps[np.isfinite(jumps)])
    typical = max(
        quantiles(known, 0.5) * MEDIAN_TO_SIGMA if known.size else 0, settings.LEAST_JUMP_ERROR
    )
    return np.where(np.isfinite(jumps), jumps / typical, 0)


@jit
def _scan(
    jumps: np.ndarray, places: np.ndarray, normal: np.ndarray, clip: float, least: float
) -> tuple[float, int]:
    """Of the lines with this normal: the most significant stretch of any, and that line's distance.

    Jumps are clipped, so that a seam must be long: the flank of a source is steep, but short.
    """
    ndim, reach = len(normal), int(places.max() * math.sqrt(len(normal))) + 1
    stretches = 2 * reach // _STRETCH + 2 if ndim == 2 else 2
    sums, counts = np.zeros((2, 2 * reach + 1, stretches))
    for i in range(places.shape[1]):
        across = jump = 0.0
        for axis in range(ndim):
            across += normal[axis] * places[axis, i]
            jump += normal[axis] * jumps[axis, i]
        along = normal[0] * places[1, i] - normal[1] * places[0, i] + reach if ndim == 2 else 0
        line, stretch = int(across + reach + 0.5), 1 + int(along / _STRETCH)
        sums[line, stretch] += min(max(jump, -clip), clip)
        counts[line, stretch] += jump != 0
    best, distance = least * least, 0
    for line in range(len(sums)):
        most = 0.0  # no stretch can have more
        for stretch in range(1, stretches):
            most += sums[line, stretch] ** 2 / max(counts[line, stretch], 1)
        for first in range(1, stretches if most > best else 0):
            total = count = 0.0
            for last in range(first, stretches if counts[line, first] else 0):
                total, count = total + sums[line, last], count + counts[line, last]
                if total * total > best * count:
                    best, distance = total * total / count, line - reach
    return math.sqrt(best), distance


def _clearest(logs: np.ndarray, side: int) -> tuple[float, Cut]:
    """The line along which the jumps between blocks agree best, and its significance."""
    ndim, blocks = logs.ndim, _by_block(logs, side)
    jumps, places = (each.reshape(ndim, -1) for each in (_jumps(blocks), np.indices(blocks.shape)))
    limits = settings.SEAM_CLIP[ndim], settings.SEAM_IN_ERRORS[ndim]
    found = [(*_scan(jumps, places, normal, *limits), normal) for normal in _normals(ndim)]
    significance, distance, normal = max(found, key=lambda each: each[0])
    return significance, Cut(normal, distance * side + normal.sum() * (side - 1) / 2)


def _sides(
    logs: np.ndarray, one: np.ndarray, other: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The local mean of each of two regions, which reaches into the other."""
    known = np.isfinite(logs)
    return (
        patches.local_mean(logs, (one & known) * 1.0, steps),
        patches.local_mean(logs, (other & known) * 1.0, steps),
    )


def _refined(cut: Cut, logs: np.ndarray) -> Cut:
    """From the nearest block to the nearest patch."""
    heights, side = cut.heights(logs.shape), BLOCK_SIDE[logs.ndim]
    above, below = _sides(logs, heights > side, heights < -side, settings.MAP_STEPS[logs.ndim] + 1)
    jump = above - below
    # How much likelier each patch is to lie above the seam than below it.
    evidence = jump * np.clip(logs - (above + below) / 2, -np.abs(jump) - 1, np.abs(jump) + 1)
    band = (np.abs(heights) < settings.SEAM_BAND * side) & np.isfinite(evidence)
    places, evidence = np.array(np.nonzero(band)), evidence[band]
    normals = [cut.normal]
    if logs.ndim > 1 and cut.normal[-2:].any():
        angle = math.atan2(cut.normal[-1], cut.normal[-2])
        normals += [_turned(logs.ndim, angle + turn) for turn in settings.SEAM_TURNS]
    best = -math.inf
    for normal in normals if evidence.size else ():
        bins = np.rint(2 * normal @ places).astype(int)
        beyond = np.bincount(bins - bins.min(), evidence)[::-1].cumsum()[::-1]
        if beyond.max() > best:
            best, cut = beyond.max(), Cut(normal, (beyond.argmax() + bins.min() - 0.5) / 2)
    return cut


def box_of(part: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    (box,) = ndimage.find_objects(part.view(np.int8))
    return tuple(slice(max(own.start - margin, 0), own.stop + margin) for own in box)


def interior(part: np.ndarray) -> np.ndarray:
    """Without the patches that may lie across a seam."""
    return ndimage.minimum_filter(part, 2 * settings.SEAM_WIDTH + 1)


def _halves(features: list[np.ndarray], part: np.ndarray) -> list[np.ndarray] | None:
    """Large blocks show a slight seam, and small ones a short one."""
    sides = BLOCK_SIDE[part.ndim], 2 * BLOCK_SIDE[part.ndim]
    box, above = box_of(part), np.zeros_like(part)
    if min(part[box].shape) < 2 * sides[0]:
        return None
    features = [np.where(part[box], logs[box], np.nan) for logs in features]
    found = [(*_clearest(logs, side), logs) for logs in features for side in sides]
    significance, cut, logs = max(found, key=lambda each: each[0])
    if significance <= settings.SEAM_IN_ERRORS[part.ndim]:
        return None
    above[box] = _refined(_refined(cut, logs), logs).heights(logs.shape) > 0
    halves = [part & above, part & ~above]
    return halves if min(interior(h).sum() for h in halves) >= settings.SMALLEST_FRAME else None


def _most_jump(features: list[np.ndarray], one: np.ndarray, other: np.ndarray) -> float:
    """The most that the noise can jump between two parts; infinite if there is a seam, or a gap."""
    border = one & ndimage.maximum_filter(other, 3)
    if not border.any():
        return math.inf
    box = box_of(border, atrous.reach(atrous.B3, max(settings.CONTRAST_STEPS)))
    most = 0.0
    for logs in features:
        near, far = (
            np.subtract(*_sides(logs[box], one[box], other[box], steps))[border[box]]
            for steps in settings.CONTRAST_STEPS
        )
        if not (known := np.isfinite(near + far)).any():
            return math.inf
        # A slope makes the far jump some times the near one, and this takes that out.
        jumps = (near + settings.SLOPE_SHARE * (near - far))[known]
        jump = np.median(jumps)
        scatter = np.median(np.abs(jumps - jump)) * MEDIAN_TO_SIGMA
        error = scatter / math.sqrt(jumps.size / settings.CONTRAST_LENGTH ** (one.ndim - 1))
        if abs(jump) > max(settings.LEAST_JUMP, settings.JUMP_IN_ERRORS * error):
            return math.inf
        most = max(most, abs(jump) + error)
    return most


def _joined(features: list[np.ndarray], parts: list[np.ndarray]) -> list[np.ndarray]:
    """The two most alike are joined, until there is a seam between any two."""
    numbered = dict(enumerate(parts))
    jumps: dict[tuple[int, int], float] = {}
    for number in itertools.count(len(parts)):
        pairs = list(itertools.combinations(numbered, 2))
        for a, b in set(pairs) - set(jumps):
            jumps[a, b] = _most_jump(features, numbered[a], numbered[b])
        if not pairs or math.isinf(jumps[alike := min(pairs, key=jumps.__getitem__)]):
            break
        numbered[number] = numbered.pop(alike[0]) | numbered.pop(alike[1])
    return list(numbered.values())


def nearest_labels(parts: list[np.ndarray]) -> np.ndarray:
    """For every patch, the number of the nearest part."""
    labels = sum(number * part for number, part in enumerate(parts))
    nearest = ndimage.distance_transform_edt(~np.any(parts, 0), None, False, True)
    return np.asarray(labels, np.uint8)[tuple(nearest)]


def _islands(valid: np.ndarray) -> list[np.ndarray]:
    """The cell, shared out among the large regions that gaps keep apart."""
    side = BLOCK_SIDE[valid.ndim]
    labels, count = ndimage.label(ndimage.maximum_filter(valid, side))
    sizes = np.bincount(labels[valid], minlength=count + 1)
    largest = np.argsort(-sizes, kind="stable")[: settings.MOST_FRAMES]
    large = [n for n in largest if sizes[n] >= settings.SMALLEST_ISLAND]
    if len(large) < 2:
        return [np.ones_like(valid)]
    nearest = nearest_labels([labels == n for n in large])
    return [nearest == n for n in range(len(large))]


def _features(field: Field) -> list[np.ndarray]:
    """Logarithms that are even within a frame: of the noise's level, and of its correlation.

    Photon noise is not even, so then the level is also taken over that of like brightness.
    """
    high, low = (np.log(np.where(field.valid, each, np.nan)) for each in (field.high, field.low))
    features = [high, np.where(field.low > settings.FLAT, low - high, np.nan)]
    means = field.means[field.valid]
    edges = quantiles(means[:: means.size // settings.UNIT_SAMPLES | 1], settings.SEAM_GROUPS)
    groups = np.searchsorted(edges, means)
    counts = np.bincount(groups)
    signal, level = (
        np.bincount(groups, e)[counts > 0] / counts[counts > 0] for e in (means, high[field.valid])
    )
    if np.ptp(level) > settings.SEAM_GROWTH:
        features.append(high - np.interp(field.means, signal, level))
    return features


def frames(field: Field) -> list[np.ndarray]:
    """Which patches belong to each frame. `field` is that of white noise."""
    if min(field.valid.shape) < 2 * BLOCK_SIDE[field.ndim] or not field.samples:
        return [np.ones_like(field.valid)]
    features = _features(field)
    pending = _islands(field.valid)
    parts: list[np.ndarray] = []
    while pending:
        part = pending.pop(0)
        room = len(pending) + len(parts) + 2 <= settings.MOST_FRAMES
        if halves := room and _halves(features, part):
            pending += halves
        else:
            parts.append(part)
    return _joined(features, parts)
