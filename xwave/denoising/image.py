"""`denoise`: from the user's arguments to a method's work on the bare image."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, map_values
from xwave.denoising import filtering
from xwave.denoising.blocks import Job
from xwave.denoising.methods import Method, Settings
from xwave.kernels.grid import fits_in_block
from xwave.kernels.window import compact
from xwave.noise.api import noisy
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.noise import Noise
from xwave.transforms.atrous.transform import Atrous, Kernel, Starlet, of_generation
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.labels import Labels, unwrap


def clean(
    array: Array, labels: Labels, transform: Starlet, noise: Noise, settings: Settings
) -> Array:
    """The denoised bare array."""
    method, ndim = settings.method, len(transform.dims)
    if isinstance(transform, Atrous):
        depth = method.reach(transform, settings)
        if method.needs_image or fits_in_block(chunks_of(array, ndim, depth), ndim, depth):
            return method.on_image(Job(array, transform, noise, depth, settings.k), settings)
    return method.on_planes(Decomposition.of(array, labels, transform), noise, settings).rebuild()


def _no_negative_counts(block: np.ndarray, step: np.ndarray, offset: np.ndarray) -> np.ndarray:
    if not compact(step).any():
        return block
    return np.where(np.sign(step) * (block - offset) < 0, offset, block)


def denoised(
    array: Array, labels: Labels, transform: Starlet, options: NoiseOptions, settings: Settings
) -> Array:
    """The same, with the noise still to be found."""
    image = noisy(array, labels, transform, options)
    if image.counts:  # their rate may well be negative, and `restored` knows what they may be
        settings = replace(settings, positive=False)
    result = clean(image.array, labels, transform, image.noise, settings)
    if not image.counts and (measured := image.noise.counts()):
        result = map_values(_no_negative_counts, [result, *measured], result.dtype)
    return image.restored(result)


def denoise(
    image: xr.DataArray,
    method: Method,
    options: NoiseOptions,
    *,
    dims: Dims,
    scales: int,
    kernel: Kernel,
    boundary: Boundary,
    generation: int,
    k: ArrayLike,
    iterations: int,
    positive: bool,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = of_generation(generation)(labels.dims, boundary, scales, kernel)
    every = transform.scale_labels
    settings = Settings(method, filtering.thresholds(k, every, every), iterations, positive)
    transform.check(array.shape, labels.coords)
    array = denoised(array, labels, transform, options, settings)
    return labels.image(filtering.clipped(array) if positive else array)
