"""The noise of an image: as every method takes it, and as `measure_noise` shows it."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values
from xwave.chunked.reductions import by_element, map_statistic
from xwave.kernels import photons
from xwave.kernels.window import as_float, float_type
from xwave.noise import white
from xwave.noise.levels import Noise, factors_of, given
from xwave.noise.model import Measurement
from xwave.noise.options import NoiseOptions
from xwave.transforms.atrous.transform import Atrous, Starlet
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.labels import Labels, unwrap


def measured(array: Array, starlet: Starlet, options: NoiseOptions, blurred: bool = False) -> Noise:
    """For options that give no σ."""
    correlated = options.sigma is not None
    transform = Atrous(starlet.dims, starlet.boundary, 1, starlet.kernel)
    if options.model == "gaussian" and not correlated:
        return white.measure_image(array, transform)
    return Measurement(array, transform, correlated, options.known_gain, blurred).noise()


def noise_of(
    array: Array, labels: Labels, transform: Starlet, options: NoiseOptions, blurred: bool = False
) -> Noise:
    """What the user has stated, or else what is measured."""
    if (noise := given(options.sigma, labels, array.shape)) is None:
        return measured(array, transform, options, blurred)
    if not isinstance(options.sigma, xr.Dataset) or "counts" not in options.sigma:
        return noise
    step = labels.broadcastable(
        options.sigma["counts"].reset_coords(drop=True), array.shape, "sigma"
    )
    if not is_lazy(step) and not step.any():
        return noise
    samples = map_values(_samples, [array, noise.sigma, step], float_type(array.dtype))
    return replace(noise, is_map=True, step=step, samples=samples)


def _samples(block: np.ndarray, rms: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return np.where(counted, photons.root(as_float(block)), rms.astype(float_type(block.dtype)))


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
    sigma = Measurement(array, Atrous(labels.dims, boundary, 1)).part("sigma")
    values = _per_element(sigma.astype(float_type(array.dtype)), labels)
    return xr.DataArray(
        values, labels.batch_coords(), name="sigma", attrs=_units(labels.of_differences())
    )


def _with_gaps(values: np.ndarray, image: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(as_float(image)), values, np.nan)


def measure_noise(image: xr.DataArray, scales: int, dims: Dims, boundary: Boundary) -> xr.Dataset:
    array, labels = unwrap(image, dims)
    transform = Atrous(labels.dims, boundary, scales)
    found = Measurement(array, transform)
    factors = map_statistic(partial(factors_of, transform=transform), found.colour, scales)
    variables = {
        name: own.variable(map_values(_with_gaps, [values, array], values.dtype))
        for name, own, values in (
            ("rms", labels.of_differences(), found.rms()),
            ("background", labels, found.background()),
        )
    }
    variables |= {name: _per_element(found.part(name), labels) for name in ("gain", "offset")}
    variables["gain"].attrs, variables["offset"].attrs = map(
        _units, (labels.of_differences(), labels)
    )
    variables["counts"] = _per_element(found.part("counts") > 0, labels)
    variables["correlation"] = _per_element(factors, labels, "scale")
    variables["white_share"] = _per_element(found.colour[..., :1], labels)
    variables["width"] = _per_element(found.colour[..., 1:], labels, "dim")
    ours = {"scale": list(transform.scale_labels), "dim": list(map(str, labels.dims))}
    if taken := [name for name in (*variables, *ours) if name in labels.order]:
        raise ValueError(f"the result needs the names {taken}; .rename() them in the input")
    coords = labels.coords.to_dataset().drop_vars([*variables, *ours], errors="ignore").coords
    return xr.Dataset(variables, coords).assign_coords(ours)
