"""`denoise`: from the user's arguments to a method's work on the bare image."""

from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, fits_in_block
from xwave.denoising import filtering
from xwave.denoising.blocks import Job
from xwave.denoising.constants import DESIGNS
from xwave.denoising.methods import Method, Settings
from xwave.noise import white
from xwave.noise.counts import counts_model
from xwave.noise.levels import Noise, given
from xwave.noise.options import NoiseOptions, Sigma
from xwave.transforms.atrous.transform import Atrous, Kernel
from xwave.transforms.base import Boundary
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.labels import Dims, Labels, unwrap


def clean(
    array: Array, labels: Labels, transform: Atrous, noise: Noise | Sigma, settings: Settings
) -> Array:
    """The denoised bare array. `noise` is known, or None or "per_scale" to be measured."""
    method, ndim = settings.method, len(transform.dims)
    depth = method.reach(transform, settings)
    if method.needs_image:
        transform = replace(transform, scales=min(transform.scales, DESIGNS[ndim].levels + 1))
    elif not fits_in_block(chunks_of(array, ndim, depth), ndim, depth):
        planes = Decomposition.of(array, labels, transform)
        noise = noise if isinstance(noise, Noise) else filtering.noise_of(planes, noise)
        return method.on_planes(planes, noise, settings).rebuild()
    if not isinstance(noise, Noise):
        noise = white.measure_image(array, transform, per_scale=noise is not None)
    return method.on_image(Job(array, transform, noise, settings))


def denoise(
    image: xr.DataArray,
    method: Method,
    options: NoiseOptions,
    *,
    dims: Dims,
    scales: int,
    kernel: Kernel,
    boundary: Boundary,
    k: ArrayLike,
    iterations: int,
    positive: bool,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales, kernel)
    counts, every = counts_model(options), transform.scale_labels
    settings = Settings(
        method, filtering.thresholds(k, every, every), iterations, positive and not counts
    )
    noise = given(1.0 if counts else options.sigma, labels, array.shape) or options.sigma
    transform.check(array.shape, labels.coords)
    if counts:
        array = counts.stabilise(array, transform.modes)
    array = clean(array, labels, transform, noise, settings)
    if counts:
        array = counts.restore(array, transform.modes)
    return labels.image(filtering.clipped(array) if positive else array)
