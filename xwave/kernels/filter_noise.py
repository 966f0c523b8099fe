"""White noise through any one filter: its σ inside, and how the image's edges change it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from xwave.kernels.window import outer

MEDIAN_TO_SIGMA = 1.4826  # a Gaussian's σ, over the median of its absolute values


class FilterNoise(NamedTuple):
    norm: float
    # Per axis, the variance at each distance from an edge, relative to that inside.
    profiles: tuple[np.ndarray, ...]
    unit: float = 1  # pixels per step of a profile

    @classmethod
    def of(cls, kernel: np.ndarray, modes: Sequence[str], unit: float = 1) -> "FilterNoise":
        """From a centred kernel of odd size, whose samples are `unit` pixels apart."""
        energy = float(np.sum(np.abs(kernel) ** 2))
        profiles = tuple(
            _edge_variance(kernel, axis, mode) / (energy or 1) for axis, mode in enumerate(modes)
        )
        return cls(np.sqrt(energy / unit**kernel.ndim), profiles, unit)

    def edge_factor(self, positions: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
        """σ over `norm` on the grid of `positions`, in an image of `shape`; rough in corners."""
        factors = []
        for profile, at, n in zip(self.profiles, positions, shape):
            distance = np.minimum(at, n - 1 - at) / self.unit
            inside = n == 1 or distance.min() >= profile.size
            factors.append(
                np.ones(1)
                if inside
                else np.interp(distance, np.arange(profile.size), profile, right=1)
            )
        return np.sqrt(np.maximum(outer(factors), 1e-3))


def _edge_variance(kernel: np.ndarray, axis: int, mode: str) -> np.ndarray:
    lines = np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1)
    half, power = len(lines) // 2, (np.abs(lines) ** 2).sum(1)
    on_edge = half - np.arange(half + 1)  # the tap that falls on the edge sample
    if mode == "wrap":
        return np.array([power.sum()])
    if mode == "nearest":
        outside = (np.abs(np.cumsum(lines, 0)) ** 2).sum(1) - np.cumsum(power)
        return power.sum() + outside[on_edge]
    # Taps at equal distances on both sides of the edge read the same sample.
    spectrum = scipy.fft.fft(lines, 2 * len(lines), 0)
    pairs = scipy.fft.ifft((spectrum * scipy.fft.fft(lines.conj(), 2 * len(lines), 0)).sum(1)).real
    if mode == "mirror":
        return power.sum() + pairs[2 * on_edge] - power[on_edge]
    return power.sum() + pairs[2 * on_edge - 1]
