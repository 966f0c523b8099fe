"""The noise of an image, and the level that it gives each coefficient."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.reductions import map_statistic
from xwave.chunked.tiling import Argument, Whole
from xwave.kernels.window import Window, trailing
from xwave.noise import colour
from xwave.noise.options import PER_SCALE, Sigma
from xwave.transforms.atrous import noise_levels
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.base import Level, Transform
from xwave.transforms.labels import Labels, check_values


@dataclass(frozen=True)
class Noise:
    """The noise of a bare image, as arrays of its rank."""

    # A pixel's rms: a map; or along its last axis one value, or one for each of some planes.
    sigma: Array
    is_map: bool = False
    # Unless it is white: along its last axis a colour, and then any factors on its first scales.
    spectrum: Array | None = None
    typical: Array | None = None  # of a measured map, which may well be even

    def arguments(self) -> list[Argument]:
        """How `map_windows` is to pass it, to a function that `block` is given to."""
        spectrum = None if self.spectrum is None else Whole(self.spectrum)
        return [self.sigma if self.is_map else Whole(self.sigma), spectrum]

    @property
    def block(self) -> "Unpack":
        return partial(_unpack, self.is_map, self.typical is not None)


class BlockNoise(NamedTuple):
    """A block's part of a `Noise`."""

    sigma: np.ndarray
    is_map: bool = False
    spectrum: np.ndarray | None = None

    def of_plane(self, index: int) -> np.ndarray:
        sigma = self.sigma
        return sigma if self.is_map or sigma.shape[-1] == 1 else sigma[..., index : index + 1]

    def _on_scale(self, ndim: int, octave: int) -> np.ndarray | float:
        assert self.spectrum is not None
        factors = self.spectrum[..., 1 + ndim :]
        return factors[..., min(octave, factors.shape[-1] - 1), None] if factors.size else 1.0

    def factor(self, transform: Transform, scale: float) -> Level:
        """A plane's level, over that of white noise of the same rms."""
        if self.spectrum is None:
            return 1.0
        ndim = len(transform.dims)
        frequencies, powers = transform.noise_response(scale)
        by_band = [
            colour.spectral_factor(self.spectrum[..., : 1 + ndim], p, frequencies) for p in powers
        ]
        # Bands whose levels differ lie along the first axis, which the spectrum has too.
        factor = by_band[0] if len(by_band) == 1 else np.concatenate(by_band)
        return factor[..., None] * self._on_scale(ndim, transform.depth_of(scale))

    def band_factor(self, j: int, filters: Sequence[np.ndarray]) -> Level:
        """The same for a separable band of level j, from 0."""
        if self.spectrum is None:
            return 1.0
        own = colour.separable_factor(self.spectrum[..., : 1 + len(filters)], filters)
        return own[..., None] * self._on_scale(len(filters), j)

    def levels(
        self,
        window: Window,
        block: np.ndarray,
        transform: Atrous,
        steady: bool = False,
        margin: int = 0,
    ) -> list[np.ndarray]:
        """The σ of each à trous plane of a block; if `steady`, without regard to edges and gaps."""
        scales, sigma = range(1, transform.scales + 1), self.sigma
        if steady:
            found = [transform.steady_level(s, window, block, self.of_plane(s - 1)) for s in scales]
        elif self.is_map or sigma.shape[-1] == 1:
            found = noise_levels.levels(block, sigma, window, transform.taps, scales, margin)
        else:
            ones = np.ones((1,) * block.ndim)
            unit = noise_levels.levels(block, ones, window, transform.taps, scales, margin)
            found = [level * self.of_plane(i).astype(block.dtype) for i, level in enumerate(unit)]
        if self.spectrum is None:
            return found
        factors = (
            np.asarray(self.factor(transform, s), level.dtype) for s, level in zip(scales, found)
        )
        return [level * factor for level, factor in zip(found, factors)]


Unpack = Callable[[Window, np.ndarray, np.ndarray | None], BlockNoise]


def _unpack(
    is_map: bool, measured: bool, window: Window, sigma: np.ndarray, spectrum: np.ndarray | None
) -> BlockNoise:
    """Lazily, a map and a colour come in any case. Where they say nothing, they are dropped."""
    corner = sigma[trailing([slice(1)] * len(window))]
    if measured and (sigma == corner).all():
        sigma, is_map = corner, False
    if (
        spectrum is not None
        and spectrum.shape[-1] == 1 + len(window)
        and (spectrum[..., 0] == 1).all()
    ):
        spectrum = None
    return BlockNoise(sigma, is_map, spectrum)


def given(sigma: Sigma, labels: Labels, shape: tuple[int, ...]) -> Noise | None:
    """The user's `sigma`, checked; None if the noise is to be measured."""
    if isinstance(sigma, str) and sigma != PER_SCALE:
        raise ValueError(f"sigma must be a number, an array or {PER_SCALE!r}, got {sigma!r}")
    if sigma is None or isinstance(sigma, str):
        return None
    if isinstance(sigma, xr.Dataset):
        return _from_dataset(sigma, labels, shape)
    if np.isscalar(sigma):
        return Noise(np.full((1,) * len(shape), _checks.number("sigma", sigma)))
    array = labels.broadcastable(sigma, shape, "sigma")
    check_values(xr.DataArray(array), "sigma")
    if not is_lazy(array) and (array < 0).any():
        raise ValueError(f"sigma must not be negative, got values down to {np.nanmin(array)}")
    is_map = any(n > 1 for n in array.shape[-len(labels.dims) :])
    return Noise(array.astype(np.result_type(array.dtype, np.float32)), is_map)


def factors_of(spectrum: np.ndarray, transform: Atrous) -> np.ndarray:
    """Along the last axis, the level of each scale over that of white noise."""
    noise = BlockNoise(spectrum, spectrum=spectrum)
    factors = [np.asarray(noise.factor(transform, scale)) for scale in transform.scale_labels]
    return np.concatenate(factors, axis=-1)


def _spectrum(count: int, dims: tuple[Hashable, ...], both: np.ndarray) -> np.ndarray:
    """From `count` correlations and a colour. The correlations rule: the user may edit them."""
    correlation, own = both[..., :count], both[..., count:]
    return np.concatenate([own, correlation / factors_of(own, Atrous(dims, "mirror", count))], -1)


def _from_dataset(model: xr.Dataset, labels: Labels, shape: tuple[int, ...]) -> Noise:
    """What `measure_noise` returns."""
    if "rms" not in model:
        raise ValueError(
            f"a Dataset as sigma needs 'rms', as from measure_noise; it has {list(model)}"
        )
    noise, ndim = given(model["rms"], labels, shape), len(labels.dims)
    assert noise
    if "correlation" not in model:
        return noise

    def side_by_side(parts: Sequence[xr.DataArray | float]) -> Array:
        arrays = xr.broadcast(*(xr.DataArray(part).reset_coords(drop=True) for part in parts))
        return np.concatenate([labels.broadcastable(a, shape, "sigma") for a in arrays], axis=-1)

    own: list[xr.DataArray | float] = list(colour.white(ndim))
    if {"white_share", "width"} <= set(model) and set(model["dim"].values) == set(
        map(str, labels.dims)
    ):
        own = [model["white_share"], *(model["width"].sel(dim=str(dim)) for dim in labels.dims)]
    count = model.sizes["scale"]
    both = side_by_side([*model["correlation"].transpose("scale", ...), *own])
    return replace(
        noise,
        spectrum=map_statistic(partial(_spectrum, count, labels.dims), both, 1 + ndim + count),
    )
