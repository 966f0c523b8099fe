"""Photon noise, made Gaussian by the generalised Anscombe transform, 2·√(counts + 3/8 + r²).

The inverse is the unbiased one of Mäkitalo & Foi, IEEE Trans. Image Processing 22 (2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values
from xwave.kernels.window import as_float, float_type
from xwave.noise.options import NoiseOptions
from xwave.transforms.labels import Labels, check_values

# At this variance, in counts², the transformed noise has σ = 0.96; at half of it, 0.85.
LOW_COUNTS = 2.0


class BlockCounts(NamedTuple):
    """data = gain · Poisson(counts) + offset + Gaussian noise of σ = read_noise."""

    gain: np.ndarray
    offset: np.ndarray
    read_noise: float

    def _like(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gain, the offset, and the read noise's variance in counts², in the block's type."""
        gain, offset = as_float(self.gain, block.dtype), as_float(self.offset, block.dtype)
        return gain, offset, (self.read_noise / gain) ** 2

    def stabilise(self, block: np.ndarray) -> np.ndarray:
        """With noise of σ = 1."""
        gain, offset, floor = self._like(block := as_float(block))
        variance = (block - offset) / gain + (3 / 8 + floor)
        return np.where(np.isfinite(block), 2 * np.sqrt(np.maximum(variance, 0)), np.nan)

    def restore(self, block: np.ndarray) -> np.ndarray:
        """The closed form of the inverse that keeps the mean, not the value."""
        gain, offset, floor = self._like(block)
        faint = np.count_nonzero(block < 2 * math.sqrt(LOW_COUNTS + 1 / 8))
        if faint > 0.05 * np.count_nonzero(np.isfinite(block)):
            _checks.warn(
                f"counts are too low for the Anscombe transform wherever the signal is below "
                f"{np.nanmean(offset + gain * (LOW_COUNTS - floor)):.4g} a pixel: the noise is "
                "overrated there, and faint detail is lost. Bin the image to gather more counts."
            )
        d = np.maximum(block, 2 * math.sqrt(3 / 8))
        series = (math.sqrt(1.5) / 4 + (-11 / 8 + 5 / 8 * math.sqrt(1.5) / d) / d) / d
        return gain * (np.maximum(d * d / 4 + series - 1 / 8, 0) - floor) + offset

    def sigma(self, signal: np.ndarray) -> np.ndarray:
        """The noise of data whose mean is `signal`."""
        gain, offset, floor = self._like(signal)
        return gain * np.sqrt(np.maximum((signal - offset) / gain, 0) + (floor + 3 / 8))


def _applied(
    step: Callable[[BlockCounts, np.ndarray], np.ndarray],
    read_noise: float,
    block: np.ndarray,
    *numbers: np.ndarray,
) -> np.ndarray:
    return step(BlockCounts(numbers[0], numbers[1], read_noise), block)


@dataclass(frozen=True)
class Counts:
    """`BlockCounts` over a whole image. The gain and the offset broadcast against it."""

    gain: Array
    offset: Array
    read_noise: float

    @classmethod
    def of(cls, options: NoiseOptions, labels: Labels, shape: tuple[int, ...]) -> "Counts | None":
        if not options.counts:
            return None
        gain = labels.broadcastable(options.gain, shape, "gain")
        offset = labels.broadcastable(options.offset, shape, "offset")
        for name, values in (("gain", gain), ("offset", offset)):
            check_values(xr.DataArray(values), name)
        if not is_lazy(gain) and (gain <= 0).any():
            raise ValueError(f"gain must be positive, got values down to {np.nanmin(gain)}")
        return cls(gain, offset, float(options.read_noise or 0))

    def _map(self, step: Callable[[BlockCounts, np.ndarray], np.ndarray], array: Array) -> Array:
        function = partial(_applied, step, self.read_noise)
        return map_values(function, [array, self.gain, self.offset], float_type(array.dtype))

    def stabilise(self, array: Array) -> Array:
        return self._map(BlockCounts.stabilise, array)

    def restore(self, array: Array) -> Array:
        return self._map(BlockCounts.restore, array)

    def sigma(self, signal: Array) -> Array:
        return self._map(BlockCounts.sigma, signal)
