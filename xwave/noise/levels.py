"""The noise of an image, and the level that it gives each coefficient."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.tiling import Argument, Whole
from xwave.kernels.window import Window
from xwave.noise.options import PER_SCALE, Sigma
from xwave.transforms.atrous import noise_levels
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.labels import Labels, check_values


@dataclass(frozen=True)
class Noise:
    """The σ of white noise in the image, as a bare array of the image's rank.

    Either a map, or along its last axis one value, or one per scale: the white noise that would
    give that plane its level.
    """

    sigma: Array
    is_map: bool = False

    @property
    def argument(self) -> Argument:
        """How `map_windows` is to pass it."""
        return self.sigma if self.is_map else Whole(self.sigma)


def of_scale(sigma: np.ndarray, index: int, is_map: bool) -> np.ndarray:
    """The part of `Noise.sigma` for the plane at `index`."""
    return sigma if is_map or sigma.shape[-1] == 1 else sigma[..., index : index + 1]


def block_levels(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    transform: Atrous,
    is_map: bool,
    steady: bool = False,
    margin: int = 0,
) -> list[np.ndarray]:
    """The σ of each à trous plane of a block, from its part of `Noise.sigma`."""
    scales = range(1, transform.scales + 1)
    each = [of_scale(sigma, i, is_map) for i in range(len(scales))]
    if steady:
        return [transform.steady_level(s, window, block, own) for s, own in zip(scales, each)]
    if is_map or sigma.shape[-1] == 1:
        return noise_levels.levels(block, sigma, window, transform.taps, scales, margin)
    unit = noise_levels.levels(
        block, np.ones((1,) * block.ndim), window, transform.taps, scales, margin
    )
    return [level * own.astype(block.dtype) for level, own in zip(unit, each)]


def given(sigma: Sigma, labels: Labels, shape: tuple[int, ...]) -> Noise | None:
    """The user's `sigma`, checked; None if the noise is to be measured."""
    if isinstance(sigma, str) and sigma != PER_SCALE:
        raise ValueError(f"sigma must be a number, an array or {PER_SCALE!r}, got {sigma!r}")
    if sigma is None or isinstance(sigma, str):
        return None
    if np.isscalar(sigma):
        return Noise(np.full((1,) * len(shape), _checks.number("sigma", sigma)))
    array = labels.broadcastable(sigma, shape, "sigma")
    check_values(xr.DataArray(array), "sigma")
    if not is_lazy(array) and (array < 0).any():
        raise ValueError(f"sigma must not be negative, got values down to {np.nanmin(array)}")
    is_map = any(n > 1 for n in array.shape[-len(labels.dims) :])
    return Noise(array.astype(np.result_type(array.dtype, np.float32)), is_map)
