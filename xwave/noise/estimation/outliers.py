"""Hot and cold pixels: those that stand out alone, where all that is real is wider.

One faint pixel cannot say whether it is an undersampled star. The frame's brighter peaks can: a
star spills light into its neighbours, and a hot pixel does not.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from xwave.kernels.ranks import network
from xwave.noise import settings
from xwave.noise.estimation import patches

_BESIDE = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
_CORNERS = np.array([(1, 1), (-1, -1), (1, -1), (-1, 1)])
_NEAR = np.vstack([_BESIDE, _CORNERS])
_RING = 2 * _NEAR
REACH = 2


def _around(image: np.ndarray, at: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(offset, pixel): the samples in the plane of each pixel, mirrored at the edges."""
    shape, (height, width) = image.shape, image.shape[-2:]
    places = np.ravel_multi_index(tuple(at), shape) + offsets @ [[width], [1]]
    (rim,) = np.nonzero(((at[-2:] < REACH) | (at[-2:] >= np.c_[[height, width]] - REACH)).any(0))
    y, x = (
        np.pad(np.arange(n), REACH, "reflect")[own + REACH + steps[:, None]]
        for n, own, steps in zip((height, width), at[-2:, rim], offsets.T)
    )
    places[:, rim] = np.ravel_multi_index((*at[:-2, rim], y, x), shape)
    return image.take(places).astype(float)


def _median(samples: np.ndarray) -> np.ndarray:
    """Of each column's valid samples."""
    valid = np.isfinite(samples)
    rows, count = list(np.where(valid, samples, np.inf)), valid.sum(0)
    for a, b in network(len(rows)):  # np.sort is slow on so short an axis
        rows[a], rows[b] = np.minimum(rows[a], rows[b]), np.maximum(rows[a], rows[b])
    middle = np.take_along_axis(np.array(rows), np.array([count - 1, count]) // 2, 0).mean(0)
    return np.where(count > 0, middle, np.nan)


def replaced(image: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A copy in which these pixels have the median of their four neighbours."""
    mended, beside = image.copy(), _median(_around(image, at, _BESIDE))
    mended[tuple(at)] = np.where(np.isnan(beside), image[tuple(at)], beside)
    return mended


def _candidates(image: np.ndarray, rms: np.ndarray) -> np.ndarray:
    """(axis, pixel): those far from the mean of their four neighbours, and nearly an extreme."""
    edged = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1)] * 2, "reflect")
    excess = edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]
    excess += edged[..., :-2, 1:-1]
    excess += edged[..., 2:, 1:-1]
    excess *= 1 / 4
    excess -= image
    calm = np.abs(excess, out=excess) <= settings.OUTLIER_CANDIDATE * rms
    (places,) = np.nonzero(~calm.ravel() & np.isfinite(image).ravel())
    at = np.array(np.unravel_index(places, image.shape))
    near, value = _around(image, at, _NEAR), image.take(places)
    return at.compress(np.minimum((near > value).sum(0), (near < value).sum(0)) <= 1, axis=1)


class Peaks(NamedTuple):
    """The pixels that stand above, or below, their neighbours. Values are in σ, made positive."""

    at: np.ndarray  # (axis, pixel)
    sign: np.ndarray
    excess: np.ndarray  # over the median of the four neighbours
    rise: np.ndarray  # of that median, over the ring beyond them
    spill: np.ndarray  # and of their mean
    roughness: np.ndarray  # of the ring: about 1 in noise alone
    on_line: np.ndarray  # whether a thin line runs through it

    @classmethod
    def of(cls, image: np.ndarray, rms: np.ndarray) -> "Peaks":
        at = _candidates(image, rms)
        value, sigma = image[tuple(at)], np.broadcast_to(rms, image.shape)[tuple(at)]
        near, ring = _around(image, at, _NEAR), _around(image, at, _RING)
        beside, sky = _median(near[:4]), _median(ring)
        sign = np.sign(value - beside)
        # Opposite samples cancel a slope, which is no roughness.
        roughness = _median(np.abs((ring[::2] + ring[1::2]) / 2 - sky)) * settings.ROUGHNESS
        high = sign * (near - sky) > sign * (value - sky) / 2
        found = cls(
            at,
            sign,
            np.abs(value - beside) / sigma,
            sign * (beside - sky) / sigma,
            sign * (np.where(np.isnan(near[:4]), beside, near[:4]).mean(axis=0) - sky) / sigma,
            np.fmax(roughness / sigma, 1),
            (high[::2] & high[1::2]).any(axis=0),
        )
        extreme = (sign * (near - value) > 0).sum(axis=0) <= 1  # it may have one bad neighbour
        return found.only(extreme & (found.excess > settings.OUTLIER_CANDIDATE))

    def only(self, chosen: np.ndarray) -> "Peaks":
        (numbers,) = np.nonzero(chosen)
        return Peaks(*(each.take(numbers, -1) for each in self))

    @property
    def height(self) -> np.ndarray:
        return self.excess + np.maximum(self.rise, 0)

    @property
    def spill_error(self) -> np.ndarray:
        return settings.SPILL_ERROR * self.roughness

    @property
    def sharp(self) -> np.ndarray:
        """Sharper than anything that is well sampled, and than the texture round it."""
        stands_out = self.excess > settings.OUTLIER_CANDIDATE * self.roughness
        return (np.abs(self.rise) < settings.SHARP_RISE * self.height) & stands_out & ~self.on_line


def _spill_of_stars(strong: Peaks) -> float | None:
    """If these peaks spill, many of them clearly or all of them a little: by what share."""
    shares, errors = strong.spill / strong.height, strong.spill_error / strong.height
    spilling = shares > settings.LONE_SPILL + settings.SPILL_IN_ERRORS * errors
    # By number, or by light: a few bright stars count for more than many faint specks.
    if max(spilling.mean(), np.average(spilling, weights=strong.height)) > settings.SPILLING_SHARE:
        return float(np.average(shares[spilling], weights=strong.height[spilling] ** 2))
    error = np.median(errors) * math.sqrt(math.pi / 2 / shares.size)
    middle = float(np.median(shares))
    return middle if middle > settings.LONE_SPILL + settings.SPILL_IN_ERRORS * error else None


def _among_stars(peaks: Peaks, spill: float) -> np.ndarray:
    """Those that spill far less than stars do, if they are too many to be the sharpest stars."""
    most = settings.LEAST_OF_STARS * min(spill, settings.SHARP_RISE) * peaks.height
    measurable = most > settings.SPILL_IN_ERRORS * peaks.spill_error
    alone = measurable & (np.abs(peaks.spill) < most)
    return alone & (alone.sum() > settings.SPILLING_SHARE * measurable.sum())


def _threshold(excess: np.ndarray, valid: int) -> float:
    """Down to which outliers outnumber the pixels that noise puts as far out."""
    ordered = np.sort(excess)[::-1]
    by_chance = valid * special.ndtr(-ordered / settings.EXCESS_ERROR)
    surplus = np.arange(1, ordered.size + 1) - settings.OUTNUMBER * by_chance
    return float(ordered[surplus.argmax()])


def _of_one_sign(peaks: Peaks, valid: int) -> np.ndarray:
    """Only the strong peaks in calm places show what the peaks are. In a texture they are rare."""
    strong = peaks.excess > settings.STRONG_OUTLIER
    telling = strong & peaks.sharp & (peaks.roughness < settings.CALM_RING)
    pointed = strong & (peaks.rise < settings.SHARP_RISE * peaks.height)
    if telling.sum() <= settings.TELLING_SHARE * pointed.sum():
        return peaks.at[:, :0]
    sharp = peaks.only(peaks.sharp)
    if spill := _spill_of_stars(peaks.only(telling)):
        return sharp.at[:, _among_stars(sharp, spill)]
    return sharp.at[:, sharp.excess >= _threshold(sharp.excess, valid)]


def hot_and_cold(image: np.ndarray, rms: np.ndarray) -> list[np.ndarray]:
    """(axis, pixel) of each kind."""
    peaks, valid = Peaks.of(image, rms), int(np.isfinite(image).sum())
    return [_of_one_sign(peaks.only(peaks.sign == sign), valid) for sign in (1, -1)]


def shows_more(lone: np.ndarray, image: np.ndarray, rms: np.ndarray) -> bool:
    """Whether the image has any structure beside those pixels. If not, they may be its stars."""
    side = settings.PATCH_SIDE[image.ndim]
    means = patches.summed(replaced(image, lone), side) / side**image.ndim
    errors = patches.summed(np.broadcast_to(rms, image.shape), side) / side ** (1.5 * image.ndim)
    if not means.size:
        return False
    structure = np.abs(means - patches.smoothed(means, settings.MAP_STEPS[image.ndim]))
    return bool((structure > settings.RESOLVED_IN_ERRORS * errors).any())
