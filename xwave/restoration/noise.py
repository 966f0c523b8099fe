"""The noise: as the user gave it, or measured by 3σ clipping."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.reductions import reduce_windows, total
from xwave.chunked.tiling import Whole
from xwave.kernels import atrous, atrous_noise
from xwave.kernels.statistics import (
    Histogram,
    clipped_sigma,
    flat_reach,
    gram,
    histogram,
    merge_histograms,
)
from xwave.kernels.window import Window, as_float, grown
from xwave.transforms.atrous import Atrous
from xwave.transforms.base import Transform
from xwave.transforms.labels import Dims, Labels, check_values, unwrap

PER_SCALE = "per_scale"


@dataclass(frozen=True)
class Noise:
    """The σ of white noise in the image, as a bare array of the image's rank.

    Either a map, or along its last axis one value, or one per scale: the white noise that would
    give that plane its level.
    """

    sigma: Array
    is_map: bool = False

    @property
    def argument(self) -> Any:
        """How `map_windows` is to pass it."""
        return self.sigma if self.is_map else Whole(self.sigma)


def of_scale(sigma: Array, index: int, is_map: bool) -> Array:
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
    scales = transform.scale_labels
    each = [of_scale(sigma, i, is_map) for i in range(len(scales))]
    if steady:
        return [transform.steady_level(s, window, block, own) for s, own in zip(scales, each)]
    if is_map or sigma.shape[-1] == 1:
        return atrous_noise.levels(block, sigma, window, transform.taps, scales, margin)
    unit = atrous_noise.levels(
        block, np.ones((1,) * block.ndim), window, transform.taps, scales, margin
    )
    return [level * own.astype(block.dtype) for level, own in zip(unit, each)]


def given(sigma: Any, labels: Labels, shape: tuple[int, ...]) -> Noise | None:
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


def _lattice(transform: Transform, scale: Any) -> float:
    """The factor that makes a plane of an integer image whole numbers; 0 if there is none."""
    named = isinstance(transform, Atrous) and isinstance(transform.kernel, str) and scale == 1
    return transform.taps[0] ** -len(transform.dims) if named else 0.0  # type: ignore[attr-defined]


def _image_histograms(
    window: Window, block: np.ndarray, transform: Atrous, scales: int
) -> list[Histogram]:
    block, margin, numbers = as_float(block), flat_reach(len(window)), range(1, scales + 1)
    planes, _ = atrous.planes(block, window, transform.taps, scales, margin)
    levels = atrous_noise.levels(block, np.ones((1,) * block.ndim), window, transform.taps, numbers)
    return [
        histogram(plane, grown(window, margin), level, _lattice(transform, scale))
        for scale, plane, level in zip(numbers, planes, levels)
    ]


def _plane_histogram(
    window: Window, plane: np.ndarray, transform: Transform, scale: Any
) -> list[Histogram]:
    plane = as_float(plane)
    level = transform.noise_level(scale, window, plane, np.ones((1,) * plane.ndim))
    return [histogram(plane, window, level.astype(plane.dtype), _lattice(transform, scale))]


def _merged(*parts: Sequence[Histogram]) -> list[Histogram]:
    return [merge_histograms(*same) for same in zip(*parts)]


def _sigma(histograms: Sequence[Histogram]) -> np.ndarray:
    return np.stack([clipped_sigma(each) for each in histograms], axis=-1)


def measure_image(array: Array, transform: Atrous, per_scale: bool = False) -> Noise:
    scales = transform.scales if per_scale else 1
    depth = atrous.reach(transform.taps, scales) + flat_reach(len(transform.dims))
    summarise = partial(_image_histograms, transform=transform, scales=scales)
    sigma = reduce_windows(summarise, _merged, _sigma, [array], transform.modes, depth, scales)
    return Noise(sigma)


def measure_planes(planes: dict[Any, Array], transform: Transform) -> Noise:
    found = []
    for scale, plane in planes.items():
        depth = max(transform.noise_reach(scale), flat_reach(len(transform.dims)))
        summarise = partial(_plane_histogram, transform=transform, scale=scale)
        lead = np.ndim(transform.noise_norm(scale))  # bands whose levels differ
        found.append(
            reduce_windows(summarise, _merged, _sigma, [plane], transform.modes, depth, 1, lead)
        )
    return Noise(np.concatenate(found, axis=-1))


def estimate_noise(image: xr.DataArray, dims: Dims, boundary: Any) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    sigma = measure_image(array, Atrous(labels.dims, boundary, 1)).sigma
    attrs = {key: labels.attrs[key] for key in ("units",) if key in labels.attrs}
    values = sigma[(..., *[0] * len(labels.dims))].astype(np.result_type(array.dtype, np.float32))
    return xr.DataArray(values, labels.batch_coords(), labels.batch, "sigma", attrs)


def _gram(
    window: Window, *blocks: np.ndarray, make: Callable[..., Any] | None = None
) -> np.ndarray:
    return gram(make(window, *blocks) if make else [as_float(b) for b in blocks], len(window))


def _means(sums: np.ndarray) -> np.ndarray:
    return sums / np.maximum(sums[:, -1:, -1:], 1)


def from_products(finish: Any, size: int, planes: Sequence[Array], modes: Sequence[str]) -> Array:
    """`size` numbers per element, which `finish` makes of the sums that `gram` gives."""
    return reduce_windows(_gram, total, finish, planes, modes, 0, size)


def moments(planes: Sequence[Array], modes: Sequence[str]) -> Array:
    """The means of the products of the planes and of 1, as a square matrix laid flat."""
    return from_products(_means, (len(planes) + 1) ** 2, planes, modes)


def moments_of(
    make: Callable[..., Any], count: int, arrays: Sequence[Array], modes: Sequence[str], depth: int
) -> Array:
    """`moments` of the `count` planes that `make(window, *blocks)` gives, without keeping them."""
    return reduce_windows(
        partial(_gram, make=make), total, _means, arrays, modes, depth, (count + 1) ** 2
    )


def typical(noise: Noise, modes: Sequence[str]) -> Array:
    """A map's root mean square; any other σ as it is."""
    return np.sqrt(moments([noise.sigma], modes)[..., :1]) if noise.is_map else noise.sigma
