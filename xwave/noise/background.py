"""The light that sources stand on: a smoothing that is improved in turns, with them weighted down.

Each turn smooths what the last one left. So slopes and domes come out right, up to the very edges.
The work is done on bins that are tied to the image's origin, so the chunks cannot show.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xwave.kernels import atrous
from xwave.kernels.photons import power_sum
from xwave.kernels.window import Window, as_float, cut, read
from xwave.noise import settings
from xwave.noise.estimation import patches
from xwave.noise.propagation.levels import BlockNoise
from xwave.noise.records import Coarse


class _Bins(NamedTuple):
    means: np.ndarray  # 0 in gaps
    cover: np.ndarray  # the share of each that has data
    noise: np.ndarray  # of its mean


def _weights(excess: np.ndarray, bins: _Bins) -> np.ndarray:
    """About 1 on the sky, and 0 on a source. Beside one they are low, but count in a crowd."""
    excess = np.where(bins.cover > 0, excess, 0)
    # Without noise, what the smoothing leaves must serve for it.
    noise = np.maximum(bins.noise, settings.LEAST_SKY_NOISE * patches.smoothed(np.abs(excess), 2))
    wide = patches.smoothed(excess, 1) / math.sqrt(power_sum(atrous.B3, 1, excess.ndim, 2))
    own, wide = (
        np.maximum(np.nan_to_num(each / noise) - settings.SKY_SOURCE, 0) for each in (excess, wide)
    )
    beside = patches.smoothed(np.minimum(np.maximum(own, wide), settings.SKY_CLEAR) ** 2, 1)
    return bins.cover / (1 + own**4) / (1 + beside**2)


def _local_plane(values: np.ndarray, weights: np.ndarray, steps: int) -> np.ndarray:
    """A `local_mean` that a slope does not bias where the weights lie to one side."""
    total = patches.smoothed(weights, steps)

    def mean(of: np.ndarray) -> np.ndarray:
        return patches.smoothed(weights * of, steps) / total

    found = level = mean(values)
    for along in np.ix_(*map(np.arange, values.shape)):
        middle = mean(along)
        spread = mean(along * along) - middle * middle + settings.SKY_LEAST_SPREAD
        found = found + (mean(values * along) - level * middle) / spread * (along - middle)
    return found


@dataclass(frozen=True)
class Background:
    bin: int  # samples along each axis
    steps: int  # of the B3 smoothing, on the bins

    @classmethod
    def of(cls, size: float) -> "Background":
        """The one whose smoothing is nearest to that for this size."""
        every = (cls(side, steps) for side in settings.SKY_BINS for steps in range(2, 12))
        return min(every, key=lambda own: abs(math.log(own._width / (settings.SKY_WIDTH * size))))

    @property
    def _width(self) -> float:
        return self.bin * math.sqrt((4**self.steps - 1) / 3)

    def _near(self, turn: int) -> list[int]:
        """The steps that sources are found with, in rounds: each uncovers fainter ones."""
        return [max(self.steps - fewer, 1) for fewer in settings.SKY_NEARER[turn]]

    @property
    def depth(self) -> int:
        rounds = [steps for turn in range(settings.SKY_TURNS) for steps in self._near(turn)]
        every = [*rounds, *[2] * len(rounds), *[self.steps] * settings.SKY_TURNS]
        return self.bin * (sum(atrous.reach(atrous.B3, steps) for steps in every) + 3)

    def _binned(self, image: np.ndarray, rms: np.ndarray, photon: np.ndarray) -> _Bins:
        def summed(values: np.ndarray) -> np.ndarray:
            values = np.where(valid, values, 0)
            whole = np.pad(values, [(0, -n % self.bin) for n in values.shape])
            return patches.summed(whole.astype(float), self.bin)

        valid = np.isfinite(image) & np.isfinite(rms)
        count = summed(np.ones((), image.dtype))
        means, rms, photon = (summed(each) / np.maximum(count, 1) for each in (image, rms, photon))
        # A photon or two are no source, however dark the sky.
        noise = (rms * np.sqrt(count) + photon) / np.maximum(count, 1)
        return _Bins(means, count / self.bin**image.ndim, np.where(count > 0, noise, np.inf))

    def _of_bins(self, bins: _Bins) -> np.ndarray:
        sky, weights = np.zeros_like(bins.means), bins.cover
        for turn in range(settings.SKY_TURNS):
            left = bins.means - sky
            # Sources stand out of what is left close by. Else a sky that is too low would be one.
            for steps in self._near(turn):
                weights = _weights(left - patches.local_mean(left, weights, steps), bins)
            smooth = _local_plane if turn < settings.SKY_PLANE_TURNS else patches.local_mean
            sky += np.nan_to_num(smooth(left, weights, self.steps))
        return sky

    @np.errstate(all="ignore")
    def of_block(self, window: Window, block: np.ndarray, noise: BlockNoise) -> np.ndarray:
        """Bins never wrap round the image's edge."""
        block, ndim, side = as_float(block), len(window), self.bin
        reach = self.depth - side
        lows = [max(span.start - reach, 0) // side * side for span in window]
        ranges = [[(low, min(s.stop + reach, s.size))] for low, s in zip(lows, window)]
        core = [np.arange(span.start, span.stop) - low for span, low in zip(window, lows)]
        rms = noise.sigma * noise.band_factor(0, [np.ones(side)] * ndim)
        photon = np.zeros(()) if noise.step is None else np.abs(noise.step)
        arrays = [np.broadcast_to(each, block.shape) for each in (block, rms, photon)]
        out = np.empty_like(cut(block, window))
        for element in np.ndindex(block.shape[:-ndim]):
            bins = self._binned(*(read(each[element], window, ranges) for each in arrays))
            out[element] = Coarse.of(self._of_bins(bins), side).interpolated(core, block.dtype)
        return np.where(np.isfinite(cut(block, window)), out, np.nan)
