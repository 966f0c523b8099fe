"""What is known of the noise of one cell of an image."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Uncertain(enum.IntFlag):
    """Why a model may be wrong."""

    CORRELATED = 1  # the noise looks correlated, but so might the image; it is taken to be white
    HIDDEN = 2  # no place shows noise alone
    LONE_PIXELS = 4  # they may be hot pixels or stars, and are kept


class Stated(NamedTuple):
    """What the user has said of noise that is still to be measured."""

    correlated: bool = False
    gain: float | None = None

    @property
    def allows_raw_counts(self) -> bool:
        return self.gain is None or math.isclose(self.gain, 1, rel_tol=1e-3)


class Coarse(NamedTuple):
    """A map with one value for each patch of a cell."""

    values: np.ndarray
    first: tuple[float, ...]  # the centre of the first patch, in samples from the cell's origin
    stride: int

    @classmethod
    def of(cls, values: np.ndarray, stride: int, side: int | None = None) -> "Coarse":
        """Of patches that start at the origin. They overlap if their `side` exceeds the stride."""
        return cls(values, (((side or stride) - 1) / 2,) * values.ndim, stride)

    def moved(self, by: Sequence[int]) -> "Coarse":
        return self._replace(first=tuple(at + step for at, step in zip(self.first, by)))

    def times(self, factor: float) -> "Coarse":
        return self._replace(values=self.values * np.float64(factor))

    def _places(self, axis: int, samples: np.ndarray) -> np.ndarray:
        """Beyond its last patches, the map stays as it is there."""
        return np.clip((samples - self.first[axis]) / self.stride, 0, self.values.shape[axis] - 1)

    def nearest(self, samples: list[np.ndarray]) -> np.ndarray:
        """On the grid of these samples along each axis."""
        values = self.values
        for axis, along in enumerate(samples):
            values = values.take(np.rint(self._places(axis, along)).astype(int), axis)
        return values

    def interpolated(self, samples: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
        values = self.values.astype(dtype)
        for axis, along in reversed(list(enumerate(samples))):
            places = self._places(axis, along)
            below = places.astype(int)
            share = (places - below).astype(dtype).reshape(-1, *[1] * (values.ndim - 1 - axis))
            before, after = (values.take(i, axis, mode="clip") for i in (below, below + 1))
            values = before + share * (after - before)
        return values


@dataclass(frozen=True)
class Model:
    """The noise of one frame. It is of one of four kinds:

    - even: `sigma` says all;
    - uneven: it has an `rms` map;
    - photon noise: its variance is `gain` · (signal − `offset`);
    - `counts`: the same, but each photon matters. `rms` is then that of the background.
    """

    sigma: float  # the typical rms of a pixel
    correlation: tuple[float, ...]  # see `propagation.spectrum`
    clipped: float = 0.0  # the σ of white noise with the same finest plane, sources and all
    least: float = 0.0  # the rms of the quietest places
    trusted: float = 1.0  # the share of the frame that shows noise alone
    rms: Coarse | None = None
    gain: float = math.nan  # the value of one photon
    offset: float = math.nan
    counts: bool = False
    gains: Coarse | None = None  # if the gain varies, as in counts over an exposure map
    tail: float = 1.0  # its bright tail is that of photons worth so many times `gain`
    uncertain: Uncertain = Uncertain(0)  # noqa: RUF009  # a flag cannot change

    @property
    def is_white(self) -> bool:
        return self.correlation[0] == 1

    @property
    def has_gain(self) -> bool:
        return not math.isnan(self.gain)

    @property
    def raw_counts(self) -> bool:
        return self.counts and (self.gain, self.offset) == (1, 0)

    @property
    def is_even(self) -> bool:
        return self.rms is None and not self.has_gain

    def moved(self, by: Sequence[int]) -> "Model":
        rms, gains = (each and each.moved(by) for each in (self.rms, self.gains))
        return replace(self, rms=rms, gains=gains)

    def in_units(self, unit: float, zero: float) -> "Model":
        """The model of `unit` · data + `zero`."""
        return replace(
            self,
            sigma=self.sigma * abs(unit),
            clipped=self.clipped * abs(unit),
            least=self.least * abs(unit),
            rms=self.rms and self.rms.times(abs(unit)),
            gain=self.gain * unit,
            offset=self.offset * unit + zero,
            gains=self.gains and self.gains.times(unit),
        )


@dataclass(frozen=True)
class Cell:
    """One cell of one batch element, with the margin round it."""

    origin: tuple[int, ...]  # of the margin, in the whole image
    models: tuple[Model, ...]  # one for each frame
    areas: tuple[int, ...]  # the valid samples of each
    frames: Coarse | None = None  # which frame each patch lies in, if there are several
    outliers: np.ndarray | None = None  # (axis, number): hot and cold pixels, from the origin
