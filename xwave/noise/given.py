"""Noise that the user gives as `sigma`: a number, an array, or a result of `measure_noise`."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values
from xwave.chunked.reductions import map_statistic, side_by_side
from xwave.kernels import photons
from xwave.kernels.window import as_float, float_type
from xwave.noise import settings
from xwave.noise.options import PER_SCALE, Sigma
from xwave.noise.propagation import spectrum
from xwave.noise.propagation.levels import factors_of
from xwave.noise.propagation.noise import Arrays
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.labels import Labels, check_values

# Marks the `counts` that `measure_noise` made beside `local_counts`, and so that they may overrule.
TYPICAL_COUNTS = "whether the typical frame is of raw counts"


def is_given(sigma: Sigma) -> bool:
    if isinstance(sigma, str) and sigma != PER_SCALE:
        raise ValueError(f"sigma must be a number, an array or {PER_SCALE!r}, got {sigma!r}")
    return not isinstance(sigma, str | None)


def may_have_gaps(sigma: Sigma) -> bool:
    """Whether it is a map of the user's own. A measured one has only the image's gaps."""
    return not (sigma is None or isinstance(sigma, str | xr.Dataset)) and np.ndim(sigma) > 0


def _rms(
    sigma: Sigma, labels: Labels, shape: tuple[int, ...], image: Array | None, measured: bool
) -> Arrays:
    """In a map that was `measured`, 0 means no noise; in any other, no data."""
    if np.isscalar(sigma):
        return Arrays(np.full((1,) * len(shape), _checks.number("sigma", sigma)))
    array = labels.broadcastable(sigma, shape, "sigma")  # type: ignore[arg-type]
    check_values(xr.DataArray(array), "sigma")
    if not is_lazy(array) and (array < 0).any():
        raise ValueError(f"sigma must not be negative, got values down to {np.nanmin(array)}")
    array = array.astype(float_type(array.dtype))
    if all(n == 1 for n in array.shape[-len(labels.dims) :]):
        return Arrays(array)
    known = partial(_known, zero_is_unknown=not measured)
    if image is None or not (is_lazy(array) or np.fmax.reduce(array, None) >= settings.HUGE_RMS):
        return Arrays(map_values(partial(known, np.float32(0)), [array], array.dtype), is_map=True)
    return Arrays(map_values(known, [image, array], array.dtype), is_map=True)


def noise(sigma: Sigma, labels: Labels, shape: tuple[int, ...], image: Array | None) -> Arrays:
    """Checked, for a bare image of that shape. Counts need the `image` itself."""
    if not isinstance(sigma, xr.Dataset):
        return _rms(sigma, labels, shape, image, measured=False)
    if "rms" not in sigma:
        raise ValueError(
            f"a Dataset as sigma needs 'rms', as from measure_noise; it has {list(sigma)}"
        )
    model = _Model(sigma, labels, shape)
    found = _rms(sigma["rms"], labels, shape, image, measured=True)
    found = model.with_correlation(found) if "correlation" in sigma else found
    found = model.with_counts(found, image) if "counts" in sigma and image is not None else found
    return replace(found, outliers=model.bare("outliers")) if "outliers" in sigma else found


def _factors(count: int, dims: tuple[Hashable, ...], both: np.ndarray) -> np.ndarray:
    """A spectrum, from `count` levels and a correlation. The levels rule: they may be edited."""
    levels, own = both[..., :count], both[..., count:]
    return np.concatenate([own, levels / factors_of(own, Atrous(dims, "mirror", count))], -1)


def _step(counts: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return np.where(counts, gain, 0)


def _samples(
    block: np.ndarray, rms: np.ndarray, step: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    block = as_float(block)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(step != 0, photons.samples(block, step, offset), rms).astype(block.dtype)


class _Model:
    """A result of `measure_noise`. Those of earlier versions have no local variables."""

    def __init__(self, dataset: xr.Dataset, labels: Labels, shape: tuple[int, ...]) -> None:
        self.dataset, self.labels, self.shape = dataset, labels, shape

    def bare(self, variable: xr.DataArray | str) -> Array:
        variable = self.dataset[variable] if isinstance(variable, str) else variable
        plain = variable.reset_coords(drop=True).drop_attrs(deep=False)
        return self.labels.broadcastable(plain, self.shape, "sigma")

    def _joined(self, parts: Sequence[xr.DataArray | float]) -> Array:
        arrays = xr.broadcast(*(xr.DataArray(part).reset_coords(drop=True) for part in parts))
        return side_by_side([self.bare(array) for array in arrays])

    def _correlation(self, share: str, width: str) -> list[xr.DataArray] | None:
        found, dims = self.dataset, list(map(str, self.labels.dims))
        if share not in found or width not in found or set(found["dim"].values) != set(dims):
            return None
        return [found[share], *(found[width].sel(dim=dim) for dim in dims)]

    def with_correlation(self, noise: Arrays) -> Arrays:
        found, white = self.dataset, spectrum.white(len(self.labels.dims))
        levels, count = found["correlation"].transpose("scale", ...), found.sizes["scale"]
        local = self._correlation("local_white_share", "local_width")
        if not local or "measured_correlation" not in found:
            both = self._joined([*levels, *(self._correlation("white_share", "width") or white)])
            factors = partial(_factors, count, self.labels.dims)
            return replace(noise, spectrum=map_statistic(factors, both, len(white) + count))
        noise = replace(
            noise, codes=map_values(spectrum.encode, [*map(self.bare, local)], np.int32)
        )
        edited, measured = found["correlation"], found["measured_correlation"]
        # If it is as it was measured, no pass over the whole image is needed to find that out.
        if edited.variable.equals(measured.variable, equiv=_is_same):
            return noise
        return replace(noise, spectrum=self._joined([*white, *(levels / measured)]))

    def with_counts(self, noise: Arrays, image: Array) -> Arrays:
        found, dtype = self.dataset, float_type(image.dtype)
        as_measured = found["counts"].attrs.get("long_name") == TYPICAL_COUNTS
        if as_measured and {"local_counts", "local_gain", "local_offset"} <= set(found):
            counts, gain, offset = map(self.bare, ("local_counts", "local_gain", "local_offset"))
        else:
            counts = self.bare("counts")
            gain, offset = (np.full((1,) * image.ndim, each, dtype) for each in (1, 0))
        if not is_lazy(counts) and not counts.any():
            return noise
        step = map_values(_step, [counts, gain], dtype)
        samples = map_values(_samples, [image, noise.sigma, step, offset], dtype)
        return replace(noise, is_map=True, step=step, offset=offset, samples=samples)


def _is_same(one: Array, other: Array) -> bool:
    if is_lazy(one) or is_lazy(other):
        return is_lazy(one) and is_lazy(other) and one.name == other.name
    return np.array_equal(one, other)


def _known(image: np.ndarray, rms: np.ndarray, zero_is_unknown: bool) -> np.ndarray:
    """A noise map with NaN wherever it says that there is no data."""
    rms = np.abs(as_float(rms))
    in_scale = rms / settings.HUGE_OVER_VALUE <= np.abs(as_float(image))
    unknown = np.isinf(rms) | ((rms >= settings.HUGE_RMS) & ~in_scale)
    return np.where(unknown | (zero_is_unknown & (rms == 0)), np.nan, rms)


def _masked(image: np.ndarray, rms: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(rms), np.nan, as_float(image))


def with_gaps(image: Array, noise: Arrays) -> Array:
    """Where the noise's map has them."""
    if not noise.is_map or not (is_lazy(noise.sigma) or np.isnan(noise.sigma).any()):
        return image
    return map_values(_masked, [image, noise.sigma], float_type(image.dtype))
