"""Photon noise, made Gaussian by the generalised Anscombe transform, 2·√(counts + 3/8 + r²).

The inverse is the unbiased one of Mäkitalo & Foi, IEEE Trans. Image Processing 22 (2013).
"""

import math
from dataclasses import dataclass

import numpy as np

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.kernels.window import Window, as_float, float_type
from xwave.noise.options import NoiseOptions

# At this variance, in counts², the transformed noise has σ = 0.96; at half of it, 0.85.
LOW_COUNTS = 2.0


@dataclass(frozen=True)
class Counts:
    """data = gain · Poisson(counts) + offset + Gaussian noise of σ = read_noise."""

    gain: float
    read_noise: float
    offset: float

    @property
    def _floor(self) -> float:
        return (self.read_noise / self.gain) ** 2

    def stabilise_block(self, window: Window, block: np.ndarray) -> np.ndarray:
        block = as_float(block)
        variance = (block - self.offset) / self.gain + (3 / 8 + self._floor)
        return np.where(np.isfinite(block), 2 * np.sqrt(np.maximum(variance, 0)), np.nan)

    def stabilise(self, array: Array, modes: tuple[str, ...]) -> Array:
        """The image with noise of σ = 1."""
        return map_windows(self.stabilise_block, [array], modes, 0, float_type(array.dtype))

    def check(self, stabilised: np.ndarray) -> None:
        """Warn if a block of the denoised, stabilised image is largely too faint for the method."""
        faint = np.count_nonzero(stabilised < 2 * math.sqrt(LOW_COUNTS + 1 / 8))
        if faint > 0.05 * np.count_nonzero(np.isfinite(stabilised)):
            level = self.offset + self.gain * (LOW_COUNTS - self._floor)
            _checks.warn(
                f"counts are too low for the Anscombe transform wherever the signal is below "
                f"{level:.4g} a pixel: the noise is overrated there, and faint detail is lost. "
                "Bin the image to gather more counts."
            )

    def _inverse(self, window: Window, block: np.ndarray) -> np.ndarray:
        """Mäkitalo and Foi's closed form of the inverse that keeps the mean, not the value."""
        self.check(block)
        d = np.maximum(block, 2 * math.sqrt(3 / 8))
        series = (math.sqrt(1.5) / 4 + (-11 / 8 + 5 / 8 * math.sqrt(1.5) / d) / d) / d
        counts = np.maximum(d * d / 4 + series - 1 / 8, 0) - self._floor
        return self.gain * counts + self.offset

    def sigma(self, signal: np.ndarray) -> np.ndarray:
        """The noise of data whose mean is `signal`."""
        counts = np.maximum((signal - self.offset) / self.gain, 0)
        return self.gain * np.sqrt(counts + (self._floor + 3 / 8))

    def restore(self, array: Array, modes: tuple[str, ...]) -> Array:
        return map_windows(self._inverse, [array], modes, 0, array.dtype)


def counts_model(options: NoiseOptions) -> Counts | None:
    """The model that the options describe; None for Gaussian noise."""
    if not options.counts:
        return None
    return Counts(float(options.gain), float(options.read_noise or 0), float(options.offset))
