"""The noise of an image: as every method takes it, and as `measure_noise` shows it."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values
from xwave.chunked.planes import stack
from xwave.chunked.reductions import by_element, map_statistic
from xwave.kernels.window import as_float, float_type
from xwave.noise import cells, given, settings, typical, white
from xwave.noise.background import Background
from xwave.noise.counts import Counts
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation import maps
from xwave.noise.propagation.levels import factors_of
from xwave.noise.propagation.measured import Measured
from xwave.noise.propagation.noise import Needs, Noise
from xwave.noise.records import Stated, Uncertain
from xwave.noise.report import Report
from xwave.transforms.atrous.transform import Atrous, Starlet
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.labels import Labels, unwrap


class Noisy(NamedTuple):
    """An image as a method is to take it, and its noise."""

    array: Array  # with gaps where the user's map says that there is no data; of counts, their rate
    noise: Noise
    data: Array  # the image as it came
    counts: Counts | None = None  # if the user has stated them

    def restored(self, result: Array) -> Array:
        """A method's result in the data's units. Pixels that were left out are as they were."""
        if self.counts:
            return self.counts.data(self.data, result)
        if self.array is self.data:
            return result
        return map_values(_put_back, [result, self.array, self.data], result.dtype)


def _put_back(result: np.ndarray, masked: np.ndarray, data: np.ndarray) -> np.ndarray:
    data = as_float(data)
    return np.where(np.isnan(masked) & np.isfinite(data), data, result)


def _by_cell(array: Array, modes: tuple[str, ...], stated: Stated) -> Measured:
    grid = cells.grid_of(array.shape[-len(modes) :])
    return Measured(array, modes, grid, cells.measure(array, grid, stated))


def _is_small(array: Array, ndim: int) -> bool:
    """Then it is only clipped, which is quick for a batch of very many."""
    return math.prod(array.shape[-ndim:]) < settings.FEWEST_FOR_MODEL


def _measured(array: Array, starlet: Starlet, options: NoiseOptions) -> Noise:
    stated = Stated(correlated=options.sigma is not None, gain=options.known_gain)
    plain = options.model == "gaussian" and not stated.correlated
    if plain or (_is_small(array, len(starlet.dims)) and not stated.gain):
        return white.measure_image(array, Atrous(starlet.dims, starlet.boundary, 1, starlet.kernel))
    noise = _by_cell(array, starlet.modes, stated)
    if not is_lazy(noise.cells):
        Report(noise.cells).warn()
    return noise


def noisy(array: Array, labels: Labels, transform: Starlet, options: NoiseOptions) -> Noisy:
    """With the noise that the user has stated, or else with what is measured."""
    if counts := Counts.of(options, labels, array.shape):
        return Noisy(counts.rate(array), counts.noise(array, transform.modes), array, counts)
    if not given.is_given(options.sigma):
        return Noisy(array, _measured(array, transform, options), array)
    noise = given.noise(options.sigma, labels, array.shape, array)
    return Noisy(given.with_gaps(array, noise), noise, array)


def _per_element(statistic: Array, labels: Labels, *more: str) -> xr.Variable:
    """The numbers along a statistic's last axis lie along `more`."""
    values = by_element(statistic, len(labels.dims))
    return xr.Variable((*labels.batch, *more), values if more else values[..., 0]).transpose(
        *more, ...
    )


def _units(labels: Labels) -> dict[Hashable, object]:
    return {key: value for key, value in labels.attrs.items() if key == "units"}


def estimate_noise(image: xr.DataArray, dims: Dims, boundary: Boundary) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, 1)
    sigma = _measured(array, transform, NoiseOptions()).typical(transform.modes)
    values = _per_element(sigma.astype(float_type(array.dtype)), labels)
    return xr.DataArray(
        values, labels.batch_coords(), name="sigma", attrs=_units(labels.of_differences())
    )


def _with_gaps(values: np.ndarray, image: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(as_float(image)), values, np.nan)


def _background(image: Array, noise: Noise, modes: tuple[str, ...], size: float) -> Array:
    own, needs = Background.of(size), Needs(one_map=True)
    return noise.map_windows(
        own.of_block, [image], modes, own.depth, float_type(image.dtype), needs
    )


def background(image: xr.DataArray, size: float, dims: Dims) -> xr.DataArray:
    array, labels = unwrap(image, dims)
    least, most = settings.SKY_SIZES
    if not least <= _checks.number("size", size, positive=True) <= most:
        raise ValueError(f"size must be from {least} to {most} pixels, got {size}")
    modes = ("mirror",) * len(labels.dims)
    return labels.image(_background(array, _by_cell(array, modes, Stated()), modes, size))


def _local_variables(noise: Measured, labels: Labels) -> dict[str, xr.Variable]:
    image, ndim, rms = noise.image, len(labels.dims), noise.map(maps.rms)
    sky = _background(image, noise, noise.modes, settings.SKY_SIZE)
    rms = map_values(_with_gaps, [rms, image], rms.dtype)
    steps, plain = labels.of_differences(), replace(labels.without_units(), attrs={})
    widths = stack([noise.map(partial(maps.width, axis)) for axis in range(ndim)])
    uncertain = plain.variable(noise.map(maps.uncertain, np.uint8))
    uncertain.attrs = {
        "flag_masks": [int(reason) for reason in Uncertain],
        "flag_meanings": " ".join(str(reason.name).lower() for reason in Uncertain),
    }
    return {
        "rms": steps.variable(rms),
        "background": labels.variable(sky),
        "local_gain": replace(plain, attrs=_units(steps)).variable(noise.map(maps.gain)),
        "local_offset": replace(plain, attrs=_units(labels)).variable(noise.map(maps.offset)),
        "local_counts": plain.variable(noise.map(maps.is_counts, bool)),
        "local_white_share": plain.variable(noise.map(maps.white_share)),
        "local_width": plain.variable(widths, ("dim",)),
        "outliers": plain.variable(noise.outliers()),
        "uncertain": uncertain,
    }


def _typical_variables(
    noise: Measured, labels: Labels, transform: Atrous
) -> dict[str, xr.Variable]:
    found = typical.values(noise.cells, len(labels.dims))
    factors = partial(factors_of, transform=transform)
    levels = _per_element(
        map_statistic(factors, found["correlation"], transform.scales), labels, "scale"
    )
    variables = {
        "gain": _per_element(found["gain"], labels),
        "offset": _per_element(found["offset"], labels),
        "counts": _per_element(found["raw_counts"] > 0, labels),
        "correlation": levels,
        "measured_correlation": levels.copy(),
        "white_share": _per_element(found["correlation"][..., :1], labels),
        "width": _per_element(found["correlation"][..., 1:], labels, "dim"),
    }
    variables["gain"].attrs = _units(labels.of_differences())
    variables["offset"].attrs = _units(labels)
    variables["counts"].attrs = {"long_name": given.TYPICAL_COUNTS}
    return variables


def measure_noise(image: xr.DataArray, scales: int, dims: Dims, boundary: Boundary) -> xr.Dataset:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales)
    ours = {"scale": list(transform.scale_labels), "dim": list(map(str, labels.dims))}
    if taken := [name for name in ours if name in labels.order]:
        raise ValueError(f"the result needs the names {taken}; .rename() them in the input")
    noise = _by_cell(array, transform.modes, Stated())
    variables = _local_variables(noise, labels) | _typical_variables(noise, labels, transform)
    if taken := [name for name in variables if name in labels.order]:
        raise ValueError(f"the result needs the names {taken}; .rename() them in the input")
    coords = labels.coords.to_dataset().drop_vars([*variables, *ours], errors="ignore").coords
    return xr.Dataset(variables, coords).assign_coords(ours)
