"""Photon noise as the user states it: from the data to a count rate and its noise, and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values, map_windows
from xwave.kernels import photons
from xwave.kernels.window import Window, as_float, core_of, float_type
from xwave.noise.options import NoiseOptions
from xwave.noise.propagation.noise import Arrays
from xwave.transforms.labels import Labels, check_values


class BlockCounts(NamedTuple):
    """data = gain · Poisson(background + exposure · rate) + offset + Gaussian read noise."""

    gain: np.ndarray
    offset: np.ndarray
    background: np.ndarray
    exposure: np.ndarray
    read_noise: np.ndarray

    @classmethod
    def of(cls, numbers: Sequence[np.ndarray], dtype: np.dtype) -> "BlockCounts":
        gain, offset, background, exposure, read_noise = (as_float(n, dtype) for n in numbers)
        return cls(gain, offset, background, np.where(exposure > 0, exposure, np.nan), read_noise)

    @property
    def unit(self) -> np.ndarray:
        """The data's value for a rate of 1."""
        return self.gain * self.exposure

    @property
    def zero(self) -> np.ndarray:
        """And for a rate of 0."""
        return self.offset + self.gain * self.background

    def rate(self, data: np.ndarray) -> np.ndarray:
        return (data - self.zero) / self.unit

    def samples(self, data: np.ndarray) -> np.ndarray:
        counts = (data - self.offset) / self.gain + (self.read_noise / self.gain) ** 2
        return photons.root(counts) / self.exposure + 0 * self.background

    def data(self, data: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """For that rate. Where nothing is known of the counts, the data stays as it is."""
        least = self.offset - self.read_noise * (self.read_noise / self.gain)
        found = np.maximum(rate * self.unit + self.zero, least)
        return np.where(np.isnan(found) & np.isfinite(data), data, found)


def _applied(function: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    own, numbers = blocks[: -len(BlockCounts._fields)], blocks[-len(BlockCounts._fields) :]
    return function(BlockCounts.of(numbers, float_type(own[0].dtype)), *map(as_float, own))


def _step(exposure: np.ndarray, dtype: np.dtype) -> np.ndarray:
    exposure = as_float(exposure, dtype)
    return 1 / np.where((exposure > 0) & np.isfinite(exposure), exposure, 1)


def _background_rms(
    window: Window, samples: np.ndarray, step: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """As the counts show it; but no less than is stated, whose detail they are too few to show."""
    shown = photons.background_rms(photons.variance_of(samples, samples), step, window)
    stated = np.sqrt(as_float(core_of(background, window), shown.dtype)) * core_of(step, window)
    return np.maximum(shown, stated)


@dataclass(frozen=True)
class Counts:
    """`BlockCounts` over a whole image, against which its arrays broadcast."""

    numbers: tuple[Array, ...]

    @classmethod
    def of(cls, options: NoiseOptions, labels: Labels, shape: tuple[int, ...]) -> "Counts | None":
        if not options.counts:
            return None
        numbers = []
        for name, default in zip(BlockCounts._fields, (1, 0, 0, 1, 0)):
            value = getattr(options, name)
            array = labels.broadcastable(default if value is None else value, shape, name)
            check_values(xr.DataArray(array), name)
            checked = name != "offset" and not is_lazy(array)
            if checked and (array <= 0 if name == "gain" else array < 0).any():
                rule = "be positive" if name == "gain" else "not be negative"
                raise ValueError(f"{name} must {rule}, got values down to {np.nanmin(array)}")
            numbers.append(array)
        return cls(tuple(numbers))

    def _map(self, function: Callable[..., np.ndarray], *arrays: Array) -> Array:
        dtype = float_type(arrays[0].dtype)
        return map_values(partial(_applied, function), [*arrays, *self.numbers], dtype)

    def rate(self, data: Array) -> Array:
        """What the methods work on: the counts above the background, for each unit of exposure."""
        return self._map(BlockCounts.rate, data)

    def noise(self, data: Array, modes: Sequence[str]) -> Arrays:
        """That of the rate."""
        samples, exposure = self._map(BlockCounts.samples, data), self.numbers[3]
        step = map_values(partial(_step, dtype=samples.dtype), [exposure], samples.dtype)
        depth = photons.background_depth(len(modes))
        rms = map_windows(
            _background_rms, [samples, step, self.numbers[2]], modes, depth, samples.dtype
        )
        return Arrays(rms, True, step=step, samples=samples)

    def data(self, data: Array, rate: Array) -> Array:
        return self._map(BlockCounts.data, data, rate)
