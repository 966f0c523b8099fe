"""Seeds that are the spikes, rings and speckles of a far brighter source.

Diffraction repeats itself: opposite the star, along the line through it, and round it. A field of
companions does not. In a cube, all is judged in the seed's plane. Offsets are complex, x + iy.
"""

from typing import NamedTuple

import numpy as np

from xwave.detection import settings
from xwave.detection.gaussians import CENTRE, FLUX, LOG_X, LOG_Y, axes_of, peaks_of, size_of
from xwave.detection.pairs import pairs
from xwave.detection.records import Fitted, Seeds, only
from xwave.kernels.jit import jit, leaf

# The places that are compared with a seed: along a spike, round the star, and about its opposite.
_LINE, _TURNS = np.arange(-8, 13), np.exp(2j * np.pi * np.arange(1, 24) / 24)
_SQUARE = np.add.outer(np.arange(-5, 6), 1j * np.arange(-5, 6)).ravel()
_CLOSE, _AROUND = _SQUARE[np.abs(_SQUARE) < 1.5], _SQUARE[np.abs(_SQUARE) > 2]
_INWARDS, _OUTWARDS = [0.25, 0.33, 0.4, 0.5], [-0.2, -0.3, -0.4]  # of the way to the star
MARGIN = 12 * settings.WIDEST_BEAD + 4  # how far beyond the place opposite a seed the image matters


@leaf
def _mean(plane: np.ndarray, y: int, x: int, half: int) -> float:
    if not (half <= y < plane.shape[0] - half and half <= x < plane.shape[1] - half):
        return np.nan
    total = 0.0
    for row in range(y - half, y + half + 1):
        for column in range(x - half, x + half + 1):
            total += plane[row, column]
    return total / (2 * half + 1) ** 2


@jit
def _heights(
    image: np.ndarray, at: np.ndarray, widths: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Of each seed's places, above the second lowest of the four pairs of places round them."""
    out = np.full(offsets.shape, np.nan)
    for s, i in np.ndindex(offsets.shape):
        plane, width, offset = image[at[s, 0]], float(widths[s]), complex(offsets[s, i])
        half, step = max(round(width), 1), round(2 * width + 1)
        y, x = at[s, 1] + round(offset.imag), at[s, 2] + round(offset.real)
        lowest, second = np.inf, np.inf
        for dy, dx in ((0, step), (step, 0), (step, step), (step, -step)):
            sides = _mean(plane, y + dy, x + dx, half) + _mean(plane, y - dy, x - dx, half)
            if sides < second:
                lowest, second = min(lowest, sides), max(lowest, sides)
        if second < np.inf:
            out[s, i] = _mean(plane, y, x, half) - second / 2
    return out


class _Suspects(NamedTuple):
    """Seeds, with their numbers as columns."""

    at: np.ndarray
    star: np.ndarray  # the offset of the one whose halo is brightest there
    width: np.ndarray
    noise: np.ndarray

    def heights(self, image: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return _heights(image, self.at, self.width.ravel(), np.ascontiguousarray(offsets))


def _glow(image: np.ndarray, seeds: _Suspects) -> np.ndarray:
    """The light on the way to the star, above the least beyond the seed."""
    offsets = seeds.star * np.r_[_INWARDS, _OUTWARDS]
    y, x = (
        np.clip(seeds.at[:, [axis]] + np.rint(along).astype(int), 0, image.shape[axis] - 1)
        for axis, along in ((1, offsets.imag), (2, offsets.real))
    )
    inner, outer = np.split(image[seeds.at[:, :1], y, x], [len(_INWARDS)], axis=1)
    return np.median(inner, axis=1) - np.fmin.reduce(outer, axis=1)


def _ranks(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Along each row, about their mean; 0 where not `valid`."""
    order = np.argsort(np.where(valid, values, np.inf), axis=1, kind="stable")
    return valid * (np.argsort(order, axis=1) - (valid.sum(axis=1, keepdims=True) - 1) / 2)


def _mirrored(image: np.ndarray, seeds: _Suspects, height: np.ndarray) -> np.ndarray:
    """Whether each is matched on the star's other side, and so is what lies round it."""
    found = (seeds.heights(image, 2 * seeds.star + _CLOSE) > settings.BEAD_MIRRORED * height).any(
        axis=1
    )
    seeds = only(seeds, found)
    around = _AROUND * np.maximum(np.rint(settings.BEAD_STEP * seeds.width), 2)
    here, there = seeds.heights(image, around), seeds.heights(image, 2 * seeds.star - around)
    # Two lone sources, such as a radio galaxy's lobes, are no pattern.
    shares = np.minimum(here, there) / height[found]
    outside = np.abs(around - seeds.star) > settings.OFF_STAR * np.abs(seeds.star)
    alike = (
        (shares > settings.BEAD_ALIKE)
        & (shares < settings.BEAD_UNLIKE)
        & (np.abs(_AROUND) < settings.NEXT_BEAD)
    )
    patterned = (outside & alike).sum(axis=1) > 1
    here, there = (_ranks(each, np.isfinite(shares)) for each in (here, there))
    found[found] = patterned & (
        (here * there).sum(axis=1) > settings.SYMMETRIC * (here**2).sum(axis=1)
    )
    return found


def _recurring(image: np.ndarray, seeds: _Suspects, height: np.ndarray) -> np.ndarray:
    """Whether half the circle round the star is about as high, or half the line on both sides."""

    def share(offsets: np.ndarray) -> np.ndarray:
        heights = np.where(
            np.abs(offsets) > settings.OFF_BEAD * seeds.width, seeds.heights(image, offsets), np.nan
        )
        count = np.isfinite(heights).sum(axis=1)
        high = (heights > settings.BEAD_ALIKE * height + settings.BEAD_NOISE * seeds.noise).sum(
            axis=1
        )
        return high / np.where(count >= settings.FEWEST_PLACES_OFF_BEAD, count, np.nan)

    step = np.minimum(
        settings.BEAD_STEP * seeds.width / np.maximum(np.abs(seeds.star), 1),
        settings.LONGEST_BEAD_STEP,
    )
    line = seeds.star * step * _LINE
    on_line = np.fmin(share(line), share(2 * seeds.star - line))
    return np.fmax(on_line, share(seeds.star * (1 - _TURNS))) >= 0.5


def _stars(found: Seeds, which: np.ndarray, ndim: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of `which` that a star could account for, and the star that best could."""
    peaks, flux = peaks_of(found.shape, ndim), found.shape[:, FLUX]
    power = settings.SPIKE_LIGHT * peaks * size_of(found.shape, ndim) ** 2
    bright = np.flatnonzero(found.significance > settings.HALO_SOURCE)
    # By octave of the distance at which they can matter, so that few are sought far.
    octaves = np.ceil(np.log2(power[bright] / peaks[which].min(initial=np.inf) + 1) / 2)
    links = [np.empty((2, 0), int)]
    for octave in np.unique(octaves):
        own = bright[octaves == octave]
        j, i = pairs(found.at[which], found.at[own], min(2**octave, reach))
        links.append(np.stack([which[j], own[i]]))
    j, i = np.concatenate(links, axis=1)
    apart = found.at[i] - found.at[j]
    halo = power[i] / np.maximum((apart**2).sum(axis=1), 1)
    could = (np.minimum(halo, peaks[i]) > peaks[j]) & (flux[i] > settings.PATTERNED * flux[j])
    # What lies on its core is no part of its pattern.
    could &= np.linalg.norm(apart, axis=1) > settings.TOP * size_of(found.shape, ndim)[i]
    order = np.flatnonzero(could)[np.lexsort((i[could], -halo[could], j[could]))]
    best = order[np.unique(j[order], return_index=True)[1]]
    return j[best], i[best]


def without_patterns(
    image: np.ndarray, found: Seeds, rows: Fitted, ndim: int, reach: int
) -> Fitted:
    """Without the rows that belong to a star within `reach`; and with those in its halo marked."""
    j, i = _stars(found, rows.seed, ndim, reach)
    _, y, x = (found.at[i] - found.at[j] + found.shape[i][:, CENTRE]).T
    widths = np.minimum(np.exp(found.shape[j][:, [LOG_Y, LOG_X]].min(axis=1)), settings.WIDEST_BEAD)
    seeds = _Suspects(found.at[j], (x + 1j * y)[:, None], widths[:, None], found.level[j, None])
    height = seeds.heights(image, 0 * seeds.star)
    height = np.where(np.isnan(height), found.height[j, None], height)  # at an edge or a gap
    # Stars on a lattice are mirrored too, but no halo lies between them.
    lit = _glow(image, seeds) > settings.BEAD_ALIKE * height[:, 0]
    patterned = (lit & _mirrored(image, seeds, height)) | _recurring(image, seeds, height)
    speckled = found.shape[i, FLUX] > settings.SPECKLED * found.shape[j, FLUX]
    rows = rows._replace(in_halo=np.isin(rows.seed, j[speckled]))
    return only(rows, ~np.isin(rows.seed, j[patterned]))


def are_speckles(rows: Fitted, error_factors: np.ndarray) -> np.ndarray:
    """Where a halo's speckles raise the errors, a source must be about round, or else clear."""
    a, b, _ = axes_of(rows.fit.shape)
    speckled = rows.in_halo & (error_factors > settings.SPECKLE_ERRORS)
    least = settings.ABOVE_SPECKLES * (rows.fit.flux_error * error_factors)
    return speckled & (a > settings.SPECKLE_AXES * b) & (rows.fit.shape[:, FLUX] < least)
