"""What every transform is, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.kernels.empty import keeping_gaps
from xwave.kernels.window import PAD_MODES, Window, as_float, core_of
from xwave.transforms import axes
from xwave.transforms.shared import taken

Boundary = str | Mapping[Hashable, str] | Sequence[str]
Bands = tuple[str, Sequence[str | float]]  # a dimension's name, and its labels
Response = tuple[
    list[np.ndarray], list[np.ndarray]
]  # frequencies by axis, and powers on their grid
Level = np.ndarray | float

_ALIASES = {"continuity": "nearest", "periodic": "wrap"}


def boundary_modes(boundary: Boundary, dims: Sequence[Hashable]) -> tuple[str, ...]:
    """One of scipy.ndimage's names per dimension. A mapping's other dimensions get mirror."""
    names: Sequence[object]
    if isinstance(boundary, Mapping):
        boundary = {axes.known_as(dim, dims): name for dim, name in boundary.items()}
        if unknown := [dim for dim in boundary if dim not in dims]:
            raise ValueError(f"boundary names {unknown}, but the transformed dims are {list(dims)}")
        names = [boundary.get(dim, "mirror") for dim in dims]
    elif isinstance(boundary, list | tuple) and len(boundary) == len(dims):
        names = list(boundary)
    else:
        names = [boundary] * len(dims)
    known = [_checks.choice("boundary", name, [*PAD_MODES, *_ALIASES]) for name in names]
    return tuple(_ALIASES.get(name, name) for name in known)


def _as_tuple(dims: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """netCDF gives back a list of one name as that name."""
    return (dims,) if isinstance(dims, str) else tuple(dims)


def _json(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_json(item) for item in value] if isinstance(value, tuple | list) else value


@dataclass(frozen=True, eq=False)
class Transform(ABC):
    """A transform's settings, checked once. Its fields are the attrs that describe a result.

    It works on bare arrays: batch axes, then the transformed ones. A plane of a transform with
    `bands` has one more axis in front.
    """

    name: ClassVar[str]

    dims: tuple[Hashable, ...]
    boundary: Boundary
    scales: int
    # The name of the planes' extra dimension, where the image already has the usual one.
    band_dim: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(dims=_as_tuple(self.dims))
        self._set_modes(boundary_modes(self.boundary, self.dims))
        self._set(scales=self._scales())

    def _set_modes(self, modes: Sequence[str]) -> None:
        self._set(boundary=modes[0] if len(set(modes)) == 1 else tuple(modes))

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _scales(self) -> int | tuple[float, ...]:
        return _checks.whole("scales", self.scales, 1, _checks.MAX_SCALES)

    def attrs(self) -> dict[str, object]:
        values = {each.name: _json(getattr(self, each.name)) for each in fields(self)}
        return {"transform": self.name} | {k: v for k, v in values.items() if v is not None}

    @property
    def modes(self) -> tuple[str, ...]:
        return boundary_modes(self.boundary, self.dims)

    @property
    def scale_labels(self) -> tuple[float, ...]:
        return tuple(range(1, self.scales + 1))

    @property
    def bands(self) -> Bands | None:
        """The name and labels of the planes' extra dimension, if they have one."""
        return None

    def with_bands(self, present: Sequence[str | float]) -> "Transform":
        """The transform of which these are all the bands."""
        name, wanted = self.bands or ("", [])
        raise ValueError(f"detail needs every {name}, {wanted}; set unwanted ones to zero")

    @property
    def additive(self) -> bool:
        """Whether the image is simply the sum of its planes."""
        return True

    @property
    def shows_gaps(self) -> bool:
        """Whether planes are NaN in gaps. If not, a mask is stored beside them."""
        return True

    def scale_coords(
        self, coords: xr.Coordinates, scales: Sequence[float]
    ) -> dict[str, xr.Variable]:
        """The planes' sizes in the units of each evenly spaced coordinate."""
        return {
            f"scale_{dim}": axes.in_units([self.size_of(s) for s in scales], step, coords[dim])
            for dim, step in axes.steps(coords, self.dims).items()
            if step is not None and not (f"scale_{dim}" in coords and coords[f"scale_{dim}"].ndim)
        }

    def size_of(self, scale: float) -> float:
        """In samples: the width of the features that a plane shows best."""
        return 2.0**scale

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:  # noqa: B027
        """Warn, or refuse, if an image of `shape` with `coords` does not suit these settings."""

    @abstractmethod
    def forward(self, array: Array) -> tuple[Sequence[Array], Array | None]:
        """The detail planes, finest first, and the smooth one."""

    def forward_gapless(self, array: Array) -> tuple[Sequence[Array], Array | None]:
        """`forward`, of an array that is known to have no gaps and need not be searched again."""
        return self.forward(array)

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        """The image from the planes given, each times its weight. `smooth` may be None."""
        terms, factors = [*details.values()][::-1], [*weights][::-1]
        if smooth is not None:
            terms, factors = [smooth, *terms], [1.0, *factors]
        dtype = np.result_type(*(term.dtype for term in terms))
        return map_windows(
            keeping_gaps(partial(_sum, factors=factors, dtype=dtype)), terms, self.modes, 0, dtype
        )

    @abstractmethod
    def noise_norm(self, scale: float) -> Level:
        """A plane's σ for unit white noise, far from edges and gaps; one per band, if any."""

    @abstractmethod
    def noise_response(self, scale: float) -> Response:
        """For correlated noise: a plane's power by frequency, for each band whose level differs."""

    def depth_of(self, scale: float) -> int:
        """The à trous step, from 0, whose plane holds the same frequencies."""
        return int(scale) - 1

    def noise_reach(self, scale: float) -> int:
        """The halo that `noise_level` needs."""
        return 0

    def noise_level(
        self, scale: float, window: Window, plane: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """The σ of `plane` on the window's core, for white noise of `sigma` in the image.

        `sigma` broadcasts against `plane`, whose NaN show the gaps.
        """
        return self.steady_level(scale, window, plane, sigma) * self.edge_factor(scale, window)

    def edge_factor(self, scale: float, window: Window) -> Level:
        """How the boundary rule changes a plane's σ, on the window's core."""
        return 1

    def steady_level(
        self, scale: float, window: Window, plane: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """`noise_level` without regard to edges and gaps. It is 0 where a noise map is NaN."""
        sigma = np.nan_to_num(np.abs(core_of(sigma, window)), posinf=0)
        return sigma * np.reshape(self.noise_norm(scale), (-1,) + (1,) * (plane.ndim - 1))

    def octave(self, scale: float) -> int:
        """Coefficients of this plane that lie 2^octave samples apart are about independent."""
        return int(scale) - 1

    def on_plane(self, array: Array, scale: float) -> Array:
        """A map or a mask of the image, on the samples of a plane."""
        return array

    def on_finer(self, plane: Array, scale: float, finer: float) -> Array:
        """The plane `scale` on the samples of a finer one."""
        return plane


def frequencies_for(ndim: int, step: int) -> np.ndarray:
    """Along one axis, enough to follow the plane of à trous step `step`."""
    return np.fft.fftfreq({1: 256, 2: 64, 3: 32}[ndim], 2 ** max(step - 2, 0))


def power_of(taps: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.abs(np.exp(-2j * np.pi * np.outer(frequencies, np.arange(taps.size))) @ taps) ** 2


def _sum(
    window: Window, *planes: np.ndarray, factors: Sequence[float], dtype: DTypeLike
) -> np.ndarray:
    total = as_float(planes[0], dtype) * float(factors[0])
    for plane, factor in zip(planes[1:], factors[1:]):
        total += plane if factor == 1 else plane * float(factor)
    return total


@dataclass(frozen=True, eq=False)
class Decimated(Transform):
    """A transform whose planes shrink. It remembers the image's shape."""

    shape: tuple[int, ...] = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(shape=tuple(int(n) for n in np.atleast_1d(self.shape)))

    @property
    def additive(self) -> bool:
        return False

    @property
    def shows_gaps(self) -> bool:
        return False

    @abstractmethod
    def positions(self, scale: float | None) -> list[np.ndarray]:
        """Per axis, where a plane's samples lie in the image's pixels. None is the smooth plane."""

    def plane_shape(self, scale: float | None) -> tuple[int, ...]:
        return tuple(map(len, self.positions(scale)))

    def octave(self, scale: float) -> int:
        return 0

    def on_plane(self, array: Array, scale: float) -> Array:
        return _nearest(array, [np.arange(n) for n in self.shape], self.positions(scale))

    def on_finer(self, plane: Array, scale: float, finer: float) -> Array:
        return _nearest(plane, self.positions(scale), self.positions(finer))


def _nearest(array: Array, have: Sequence[np.ndarray], want: Sequence[np.ndarray]) -> Array:
    indices = [np.searchsorted((old[1:] + old[:-1]) / 2, new) for old, new in zip(have, want)]
    sizes = array.shape[-len(indices) :]
    return taken(array, [own if n > 1 else np.zeros(1, int) for own, n in zip(indices, sizes)])


def warn_if_too_deep(transform: Transform, shape: Sequence[int], reach: int) -> None:
    sizes = dict(zip(transform.dims, shape[-len(transform.dims) :]))
    if short := {dim: n for dim, n in sizes.items() if 1 < n < reach}:
        _checks.warn(
            f"scale {transform.scales} reaches {reach} samples, more than the data has ({short}): "
            "the coarsest planes show mostly the boundary rule. Fewer scales would do."
        )
