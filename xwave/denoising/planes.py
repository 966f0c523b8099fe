"""`filter` and `support`, on planes that the user already has."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from xwave.chunked.graph import Array
from xwave.chunked.halos import map_values
from xwave.denoising import filtering
from xwave.denoising.filtering import thresholds
from xwave.denoising.image import denoised
from xwave.denoising.methods import Method, Settings
from xwave.kernels.window import float_type
from xwave.noise import given
from xwave.noise.api import noisy
from xwave.noise.counts import Counts
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.noise import Noise
from xwave.transforms.atrous.transform import SecondAtrous
from xwave.transforms.cwt.transform import Cwt
from xwave.transforms.decomposition import Decomposition


def filter_planes(
    planes: Decomposition,
    method: Method,
    options: NoiseOptions,
    k: ArrayLike,
    iterations: int,
    positive: bool,
) -> Decomposition:
    transform, given_order = planes.transform, planes.scales
    k_of = dict(zip(given_order, thresholds(k, given_order, transform.scale_labels)))
    planes = planes.select(sorted(given_order))
    settings = Settings(method, tuple(k_of[s] for s in planes.scales), iterations, positive)
    if options.counts or (method.needs_image and planes.complete and not _second(planes)):
        planes = _through_image(planes, options, settings)
    else:
        known = _of_known_pixels(planes, options)
        filtered = method.on_planes(known, filtering.noise_of(known, options), settings)
        planes = filtered if known is planes else _each_plane(_or_else, filtered, planes)
    return (filtering.made_positive(planes) if positive else planes).select(given_order)


def _of_known_pixels(planes: Decomposition, options: NoiseOptions) -> Decomposition:
    """As they would be with gaps wherever the user's noise map says that there is no data."""
    if not (planes.complete and planes.transform.shows_gaps and given.may_have_gaps(options.sigma)):
        return planes
    image = noisy(planes.rebuild(), planes.labels, filtering.starlet_for(planes.transform), options)
    if image.array is image.data:
        return planes
    masked, unmasked = (
        Decomposition.of(each, planes.labels, planes.transform)
        for each in (image.array, image.data)
    )
    # Only the difference is taken, since the planes may have been edited.
    return _each_plane(_moved, planes, masked, unmasked)


def _moved(plane: np.ndarray, masked: np.ndarray, unmasked: np.ndarray) -> np.ndarray:
    return plane + (masked - unmasked)


def _or_else(filtered: np.ndarray, plane: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(filtered), plane, filtered)


def _each_plane(function: Callable[..., np.ndarray], *all_planes: Decomposition) -> Decomposition:
    *details, smooth = (
        map_values(function, same, float_type(same[0].dtype))
        for same in zip(*((*planes.details, planes.smooth) for planes in all_planes))
    )
    return replace(all_planes[0], details=details, smooth=smooth)


def _second(planes: Decomposition) -> bool:
    """Whoever chose the second generation wants its planes filtered, and no others."""
    return isinstance(planes.transform, SecondAtrous)


def _image_of(planes: Decomposition, options: NoiseOptions) -> Array:
    if not planes.complete:
        raise ValueError(f"noise={options.model!r} needs the counts, so all of the planes")
    return planes.rebuild()


def _through_image(
    planes: Decomposition, options: NoiseOptions, settings: Settings
) -> Decomposition:
    """Counts need the image, and so does splitting by direction, for its finer smoothings."""
    starlet = filtering.starlet_for(planes.transform)
    k = (*settings.k, *settings.k[-1:] * starlet.scales)[: starlet.scales]
    image = denoised(
        _image_of(planes, options), planes.labels, starlet, options, replace(settings, k=k)
    )
    return Decomposition.of(image, planes.labels, planes.transform)


def support(planes: Decomposition, options: NoiseOptions, k: ArrayLike) -> Decomposition:
    transform, given_order = planes.transform, planes.scales
    k_of = dict(zip(given_order, thresholds(k, given_order, transform.scale_labels)))
    planes = planes.select(sorted(given_order))
    noise: Noise
    if counts := Counts.of(options, planes.labels, filtering.image_shape(planes)):
        image = _image_of(planes, options)
        planes = Decomposition.of(counts.rate(image), planes.labels, transform)
        noise = counts.noise(image, transform.modes)
    elif isinstance(transform, Cwt) and len(transform.dims) == 1 and options.says_nothing:
        noise = filtering.red_noise_of(planes, transform)
    else:
        planes = _of_known_pixels(planes, options)
        noise = filtering.noise_of(planes, options)
    return filtering.support(planes, noise, [k_of[s] for s in planes.scales]).select(given_order)
