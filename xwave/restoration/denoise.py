"""Denoising an image: from chunk to clean chunk, keeping no planes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xwave.chunked.graph import Array
from xwave.chunked.halos import chunks_of, fits_in_block, map_windows
from xwave.chunked.tiling import Whole
from xwave.kernels import atrous, local_wiener
from xwave.kernels.fill import fill
from xwave.kernels.window import (
    Window,
    as_float,
    compact,
    core_of,
    cut,
    float_type,
    grown,
    subdivided,
    whole,
)
from xwave.restoration import filtering, rules
from xwave.restoration import noise as noises
from xwave.restoration.counts import counts_model
from xwave.restoration.filtering import Filter, Settings, on_planes, thresholds
from xwave.restoration.noise import Noise, block_levels
from xwave.transforms.atrous import Atrous
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.labels import Dims, Labels, unwrap

_FILL_STEPS = 4
_STRIP = {1: (2**17,), 2: (32, 4096), 3: (2, 256, 256)}


def _by_rule(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    *statistics: Any,
    run: Filter,
    transform: Atrous,
    only: int | None = None,
) -> Any:
    """The clean block; or, in a list, `only` the filtered plane at that index."""
    block = np.ascontiguousarray(as_float(block))
    details, image = atrous.planes(block, window, transform.taps, transform.scales)
    levels = block_levels(window, block, sigma, transform, run.is_map, run.rule.steady)
    levels = [np.broadcast_to(level, image.shape) for level in levels]
    spreads = run.spreads(window, *statistics)
    # A few rows at a time, so that a rule's temporaries stay in cache.
    for _, place in subdivided(window, _STRIP[len(window)]):
        parent = None
        for i in reversed(range(only or 0, transform.scales)):
            plane = rules.Plane(
                details[i][place], compact(levels[i][place]), run.k[i], parent, spreads[i]
            )
            parent = run.rule.apply(plane)
            image[place] += parent
        if only is not None:
            image[place] = parent
    return image if only is None else [image]


def _raw(window: Window, block: np.ndarray, transform: Atrous) -> list[np.ndarray]:
    return list(atrous.planes(as_float(block), window, transform.taps, transform.scales)[0])


def _arguments(array: Array, noise: Noise, statistics: Sequence[Array]) -> list[Any]:
    return [array, noise.argument, *map(Whole, statistics)]


def _statistics(array: Array, noise: Noise, run: Filter, transform: Atrous) -> list[Array]:
    modes, depth = transform.modes, transform.noise_reach(transform.scales)
    if run.rule.needs == "planes":
        make = partial(_raw, transform=transform)
        return [
            noises.moments_of(make, transform.scales, [array], modes, depth),
            noises.typical(noise, modes),
        ]
    found: list[Array] = []
    for index in range(transform.scales - 1, 0, -1) if run.rule.needs == "parents" else ():
        make = partial(_by_rule, only=index, run=run, transform=transform)
        found.append(noises.moments_of(make, 1, _arguments(array, noise, found), modes, depth))
    return found


def _hard(
    window: Window, block: np.ndarray, sigma: np.ndarray, run: Filter, transform: Atrous
) -> np.ndarray:
    block = np.ascontiguousarray(as_float(block))
    levels = block_levels(window, block, sigma, transform, run.is_map)
    return atrous.thresholded(block, window, transform.taps, levels, run.k)


def _iterative(
    window: Window,
    block: np.ndarray,
    sigma: np.ndarray,
    transform: Atrous,
    settings: Settings,
    is_map: bool,
) -> np.ndarray:
    margin = settings.iterations * transform.noise_reach(transform.scales)
    block = np.ascontiguousarray(as_float(block))
    details, smooth = atrous.planes(block, window, transform.taps, transform.scales, margin)
    levels = block_levels(window, block, sigma, transform, is_map, margin=margin)
    masks = [
        rules.significant(rules.Plane(*plane, None, None))
        for plane in zip(details, levels, settings.k)
    ]
    del levels

    def image(kept: Sequence[np.ndarray]) -> np.ndarray:
        total = sum(reversed(kept), smooth)
        return np.maximum(total, 0) if settings.positive else total

    def round_trip(kept: Sequence[np.ndarray]) -> Any:
        # Each trip spoils one reach of the margin, by taking its rim for the image's edge.
        return atrous.planes(
            image(kept), whole(smooth.shape, transform.modes), transform.taps, transform.scales
        )[0]

    return cut(
        image(rules.iterate(list(details), masks, round_trip, settings.iterations)),
        grown(window, margin),
    )


def _local(
    window: Window, block: np.ndarray, sigma: np.ndarray, scales: int, is_map: bool
) -> np.ndarray:
    block, depth = as_float(block), local_wiener.depth(len(window), scales)
    inner, core = grown(window, depth), cut(block, window)
    if is_map:
        sigma = np.broadcast_to(np.where(np.isfinite(sigma), np.abs(sigma), np.nan), block.shape)
        known = np.nan_to_num(core_of(sigma, window)) > 0
        sigma = fill(sigma, window, _FILL_STEPS, depth)
    else:
        known = sigma.max(axis=-1, keepdims=True) > 0
    noise = local_wiener.noise_in(
        fill(block, window, _FILL_STEPS, depth), inner, np.abs(sigma), scales, is_map
    )
    clean = core - (noise if known.all() else np.where(known, noise, 0))
    return np.where(np.isfinite(core), clean, np.nan) if atrous.has_gaps(clean) else clean


def clean(
    array: Array, labels: Labels, transform: Atrous, noise: Noise | str | None, settings: Settings
) -> Array:
    """The denoised bare array. `noise` is known, or None or "per_scale" to be measured."""
    modes, ndim, method = transform.modes, len(transform.dims), settings.method
    depth = transform.noise_reach(transform.scales)
    if method == "local_wiener":
        transform = replace(
            transform, scales=min(transform.scales, local_wiener.DESIGNS[ndim].levels + 1)
        )
        depth = local_wiener.depth(ndim, transform.scales) + atrous.reach(atrous.B3, _FILL_STEPS)
    elif method == "iterative":
        depth *= settings.iterations + 1
    if method != "local_wiener" and not fits_in_block(chunks_of(array, ndim, depth), ndim, depth):
        planes = Decomposition.of(array, labels, transform)
        noise = noise if isinstance(noise, Noise) else filtering.noise_of(planes, noise)
        return on_planes(planes, noise, settings).rebuild()
    if not isinstance(noise, Noise):
        noise = noises.measure_image(array, transform, per_scale=noise is not None)
    statistics: list[Array] = []
    if method == "local_wiener":
        function = partial(_local, scales=transform.scales, is_map=noise.is_map)
    elif method == "iterative":
        function = partial(_iterative, transform=transform, settings=settings, is_map=noise.is_map)
    else:
        run = Filter(
            rules.RULES[method], transform, transform.scale_labels, settings.k, noise.is_map
        )
        function = partial(_hard if method == "hard" else _by_rule, run=run, transform=transform)
        statistics = _statistics(array, noise, run, transform)
    arguments = _arguments(array, noise, statistics)
    return map_windows(function, arguments, modes, depth, float_type(array.dtype))


def denoise(
    image: xr.DataArray,
    method: str,
    *,
    dims: Dims,
    scales: int,
    kernel: Any,
    boundary: Any,
    sigma: Any,
    k: Any,
    iterations: int,
    positive: bool,
    **model: Any,
) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales, kernel)
    counts = counts_model(sigma=sigma, **model)
    every = transform.scale_labels
    settings = Settings(method, thresholds(k, every, every), iterations, positive and not counts)
    noise = noises.given(1.0 if counts else sigma, labels, array.shape) or sigma
    transform.check(array.shape, labels.coords)
    if counts:
        array = counts.stabilise(array, transform.modes)
    array = clean(array, labels, transform, noise, settings)
    if counts:
        array = counts.restore(array, transform.modes)
    return labels.image(filtering.clipped(array) if positive else array)
