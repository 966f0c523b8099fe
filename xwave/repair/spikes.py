"""Hot and cold pixels and cosmic rays: what is sharper than any star could be.

Optics limit how far a pixel can exceed the mean of its two neighbours, as a share of its height.
The image's own round sources show that limit. A pixel beyond it, and beyond the noise, is a spike.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xwave.kernels.ranks import quantiles
from xwave.kernels.window import as_float, trailing
from xwave.repair.gaps import filled

MARGIN = 64  # round a tile: its stars count too

_BOX = {1: 11, 2: 5}  # by rank: the side within which a pixel's surroundings are judged
_LEAST_LIMIT = 0.4  # of sharpness: that of a Gaussian whose FWHM is 2.5 pixels
# Beyond the sharper stars: a share of the way to a lone pixel, or of that from the usual star.
_ROOM_ABOVE, _ROOM_OF_SPREAD = 0.15, 0.7
_STAR = (12, 3)  # σ: the least height of a star that counts, and of each pixel beside its peak
_SPILL = 0.02  # of its height: what each of those has beside that
_ROUND = 0.35  # the least of its fainter pair of neighbours, over the brighter pair
_BEYOND = 1.5  # σ by which a spike must be sharper than the limit
_NEXT = 0.5  # of the thresholds, for a pixel beside a spike
_SURE = 2  # times the thresholds: a spike beyond doubt
_RIM, _RIM_OF_SLOPE = 2.5, 0.7  # a spike's neighbour is part of it from so many σ, and slopes
_LINE = np.array([-32, -24, -16, -8, 8, 16, 24, 32])  # where a bad row or column would go on
_PASSES = 3  # each takes off what the last has laid bare


class _Look(NamedTuple):
    """Some pixels and their surroundings."""

    at: tuple[np.ndarray, ...]
    value: np.ndarray
    sigma: np.ndarray
    low: np.ndarray  # the lower quartile of the box round it
    median: np.ndarray
    high: np.ndarray
    near: np.ndarray  # (pixel, 3, ...): itself and its neighbours

    @classmethod
    def of(cls, tile: np.ndarray, sigma: np.ndarray, chosen: np.ndarray) -> "_Look":
        at, side, ndim = chosen.nonzero(), _BOX[tile.ndim], tile.ndim
        wide = np.pad(tile, side // 2, constant_values=np.nan)
        boxes = np.lib.stride_tricks.sliding_window_view(wide, (side,) * ndim)[at]
        side_by_side = boxes.reshape(len(boxes), side**ndim).T
        low, median, high = quantiles(side_by_side, [side**ndim, 1], [0.25, 0.5, 0.75])[:, 0]
        near = boxes[trailing([slice(side // 2 - 1, side // 2 + 2)] * ndim)]
        return cls(at, tile[at], sigma[at], low, median, high, near)

    def pairs(self, diagonal: bool) -> np.ndarray:
        """(direction, pixel): the mean of two opposite neighbours; NaN if one is a gap."""
        ndim = len(self.at)
        steps = [s for s in itertools.product((-1, 0, 1), repeat=ndim) if s > (0,) * ndim]
        steps = [s for s in steps if (np.abs(s).sum() > 1) == diagonal]
        one, other = (
            np.array([self.near[(..., *(1 + way * np.array(s)))] for s in steps]) for way in (1, -1)
        )
        return one / 2 + other / 2

    @property
    def height(self) -> np.ndarray:
        return self.value - self.low

    @property
    def ridge(self) -> np.ndarray:
        """Its excess over its two neighbours, along the axis where that is greatest."""
        return self.value - np.fmin.reduce(self.pairs(False))

    @property
    def roughness(self) -> np.ndarray:
        """The noise, or what a texture shows of it."""
        return np.fmax(self.sigma, np.minimum(self.high - self.median, self.median - self.low))

    def mask(self, shape: tuple[int, ...], chosen: np.ndarray) -> np.ndarray:
        out = np.zeros(shape, bool)
        out[self.at] = chosen
        return out


def _stand_out(tile: np.ndarray, bar: np.ndarray) -> np.ndarray:
    """A quick look: the pixels that differ so much from the mean of two opposite neighbours."""
    wide, found = np.pad(tile, 1, "reflect"), np.zeros(tile.shape, bool)
    for axis in range(tile.ndim):
        lines = np.moveaxis(wide, axis, 0)[(slice(None), *[slice(1, -1)] * (tile.ndim - 1))]
        found |= ~(np.abs(tile - np.moveaxis(lines[2:] + lines[:-2], 0, axis) / 2) <= bar)
    return found & np.isfinite(tile)


def _limit(look: _Look) -> float:
    """The sharpness that its stars reach."""
    near = look.near.reshape(len(look.near), 3 ** len(look.at))
    stars = (look.value >= near.max(axis=1)) & (look.height > _STAR[0] * look.sigma)
    sides = near[:, ndimage.generate_binary_structure(len(look.at), 1).ravel()]
    stars &= sides.min(axis=1) - look.low > _STAR[1] * look.sigma + _SPILL * look.height
    for diagonal in (False, True)[: len(look.at)]:
        pairs = look.pairs(diagonal) - look.low
        stars &= pairs.min(axis=0) > _ROUND * pairs.max(axis=0)
    if not stars.any():
        return _LEAST_LIMIT
    usual, reached = np.quantile(look.ridge[stars] / look.height[stars], [0.5, 0.9])
    room = max(_ROOM_ABOVE * (1 - reached), _ROOM_OF_SPREAD * (reached - usual))
    return max(float(reached + room), _LEAST_LIMIT)


def _on_lines(tile: np.ndarray, look: _Look) -> np.ndarray:
    """Whether a row or a column stands out as much far along. That is a stripe."""
    found, own = np.zeros(len(look.value), bool), look.value - look.median
    for along in range(2 * (tile.ndim == 2)):
        line, side = np.moveaxis(tile, along, 0), look.at[1 - along]
        far = np.clip(look.at[along] + _LINE[:, None], 0, len(line) - 1)
        beside = [line[far, np.clip(side + step, 0, line.shape[1] - 1)] for step in (-3, 3)]
        excess = np.sign(own) * (line[far, side] - (beside[0] + beside[1]) / 2)
        found |= np.mean(excess > np.abs(own) / 3, axis=0) > 0.6
    return found


def _cores(tile: np.ndarray, look: _Look, limit: float, k: float, share: float) -> np.ndarray:
    """The thresholds of a hot one are multiplied by `share`."""
    excess, noise = look.value - look.median, share * look.roughness
    hot = (excess > k * noise) & (look.ridge - limit * look.height > _BEYOND * noise)
    # A dip between stars is deep too, but not along every line through it.
    depth = np.fmin.reduce(look.pairs(False)) - look.value
    cold = (-excess > k * look.roughness) & (depth > (look.high - look.value) / 2)
    return look.mask(tile.shape, (hot | cold) & ~_on_lines(tile, look))


def _spread(values: np.ndarray) -> np.ndarray:
    """The highest of each pixel and its neighbours."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        out = lines.copy("K")
        np.maximum(out[1:], lines[:-1], out=out[1:])
        np.maximum(out[:-1], lines[1:], out=out[:-1])
        values = np.moveaxis(out, 0, axis)
    return values


def _rims(tile: np.ndarray, sigma: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Those `beside` a spike that stand out too. `tile` has gaps in the spikes."""
    look = _Look.of(tile, sigma, beside)
    bar = _RIM * look.sigma + _RIM_OF_SLOPE * (look.median - look.low)
    return look.mask(tile.shape, look.value - look.median > bar)


@np.errstate(invalid="ignore", over="ignore")
def found(k: float, tile: np.ndarray, sigma: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    """`outliers` are the hot and cold pixels of the noise model."""
    tile, spikes = as_float(tile), np.zeros(tile.shape, bool)
    valid = np.isfinite(tile)
    if min(tile.shape) < 3:
        return spikes
    tile = np.where(valid, tile, np.nan)
    look = _Look.of(tile, sigma, _stand_out(tile, k / 2 * sigma))
    limit = _limit(look)
    cores = _cores(tile, look, limit, k, 1)
    # A doubtful spike is followed downhill only, or a false one on a star's flank would take it.
    top = np.where(cores, tile, -np.inf)
    top[_cores(tile, look, limit, k, _SURE)] = np.inf
    for _ in range(_PASSES):
        if not cores.any():
            break
        spikes |= cores
        tile[spikes], top = np.nan, _spread(top)
        new = cores | _rims(tile, sigma, _spread(cores) & (tile <= top))
        spikes |= new
        tile[spikes] = np.nan
        tile[spikes] = _Look.of(tile, sigma, spikes).median
        look = _Look.of(tile, sigma, _spread(new) & ~spikes & (tile <= _spread(top)))
        cores = _cores(tile, look, limit, k, _NEXT)
    return (spikes | outliers) & valid


def removed(k: float, tile: np.ndarray, sigma: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    tile, spikes = as_float(tile), found(k, tile, sigma, outliers)
    kept = np.where(np.isfinite(tile) & ~spikes, tile, np.nan)
    return np.where(spikes, filled(kept), kept) if spikes.any() else kept
