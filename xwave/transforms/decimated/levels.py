"""What the DWT and lifting share: halve every axis, keep the bands, go on with the rest."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xwave.chunked import halos
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.planes import pick, with_axis
from xwave.chunked.tiling import OwnWindow, Tiling, halo
from xwave.kernels import threads
from xwave.kernels.empty import linear
from xwave.kernels.grid import regular
from xwave.kernels.window import Span, Window
from xwave.transforms.banks import Banded
from xwave.transforms.base import Decimated
from xwave.transforms.shared import filled, shrunk_chunks

_LONGEST = 2**17  # coefficients of a signal in one tile, whose temporaries then stay in cache


@dataclass(frozen=True, eq=False)
class Separable(Decimated, Banded):
    @abstractmethod
    def _halved(self, size: int, axis: int) -> int:
        """The length of the bands of an axis."""

    @abstractmethod
    def _centre(self, axis: int) -> float:
        """Coefficient k lies at 2k plus this, in the samples that it was made from."""

    @abstractmethod
    def _most_levels(self) -> int: ...

    @abstractmethod
    def _dtype(self, dtype: np.dtype) -> np.dtype:
        """Of the coefficients of such data."""

    @abstractmethod
    def _samples_for(self, coefficients: Span, size: int, axis: int) -> Span:
        """What analysis reads, of `size` samples, for the core of `coefficients`."""

    @abstractmethod
    def _coefficients_for(self, samples: Span, size: int, axis: int) -> Span:
        """What synthesis reads, of `size` coefficients, for the core of `samples`."""

    @abstractmethod
    def _analyse(self, window: Window, block: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """The approximation and then the bands, along a new first axis."""

    @abstractmethod
    def _synthesise(
        self, window: Window, parts: Sequence[np.ndarray | None], sizes: Sequence[int]
    ) -> np.ndarray:
        """From the approximation and the bands, of which some may be None."""

    def _even(self, array: Array) -> Array:
        """The array that a level works on."""
        return array

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:
        if self.scales > (most := self._most_levels()):
            raise ValueError(
                f"scales={self.scales} is more levels than data of shape {self.shape} allows with "
                f"this wavelet: at most {most}"
            )

    def _sizes(self, level: float) -> tuple[int, ...]:
        return reduce(
            lambda sizes, _: tuple(self._halved(n, a) for a, n in enumerate(sizes)),
            range(int(level)),
            self.shape,
        )

    def positions(self, scale: float | None) -> list[np.ndarray]:
        level = scale or self.scales
        firsts = [(2**level - 1) * self._centre(axis) for axis in range(len(self.dims))]
        sizes = self._sizes(level)
        return [_evenly(first, 2.0**level, n) for first, n in zip(firsts, sizes)]

    def _split(self, window: Window, block: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        return self._analyse(window, block[0], sizes)

    def forward(self, array: Array) -> tuple[Sequence[Array], Array]:
        distance = self._filters()[0].size * 2**self.scales
        return self.forward_gapless(filled(array, self.modes, distance))

    def forward_gapless(self, array: Array) -> tuple[Sequence[Array], Array]:
        ndim, details = len(self.dims), []
        for level in self.scale_labels:
            sizes = self._sizes(level)
            if is_lazy(array):
                chunks = shrunk_chunks(array, sizes, 2, 1 if level == 1 else None)
            else:
                tiles = halos.chunks_of(array, ndim)
                chunks = tiles[:-ndim] + tuple(
                    regular(n, min(-(-n // len(t)), _LONGEST)) for n, t in zip(sizes, tiles[-ndim:])
                )
            array = self._even(array)
            before = array.shape[-ndim:]
            parts = halos.map_tiling(
                linear(partial(self._split, sizes=before)),
                [OwnWindow(with_axis(array), partial(_along, self._samples_for, before))],
                Tiling(((2**ndim,), *chunks), self.modes, halo(0)),
                self._dtype(array.dtype),
            )
            array = pick(parts, 0)
            details.append(pick(parts, slice(1, None)))
        return details, array

    def _join(
        self,
        window: Window,
        coarse: np.ndarray | None,
        bands: np.ndarray | None,
        sizes: Sequence[int],
        weight: float,
        dtype: DTypeLike,
    ) -> np.ndarray:
        parts = [None if coarse is None else coarse[0].astype(dtype, copy=False)]
        if bands is None:
            parts += [None] * (len(self._keys) - 1)
        else:
            parts += list((bands if weight == 1 else bands * weight).astype(dtype, copy=False))
        return self._synthesise(window, parts, sizes)[None]

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        ndim, factors, image = len(self.dims), dict(zip(details, weights)), smooth
        dtypes = [plane.dtype for plane in (*details.values(), smooth) if plane is not None]
        dtype = np.result_type(*dtypes, *[np.float32] * any(weight != 1 for weight in weights))
        for level in reversed(self.scale_labels):
            bands, sizes, before = details.get(level), self._sizes(level - 1), self._sizes(level)
            if (model := image if bands is None else pick(bands, 0)) is None:
                continue
            tiles = halos.chunks_of(model, ndim)
            finer = below.chunks if is_lazy(below := details.get(level - 1)) else None
            sides = (
                [max(c) for c in finer[-ndim:]] if finer else [2 * max(c) for c in tiles[-ndim:]]
            )
            chunks = tiles[:-ndim] + tuple(map(regular, sizes, sides))
            need = partial(_along, self._coefficients_for, before)
            arguments = [
                None if image is None else OwnWindow(with_axis(image), need),
                None if bands is None else OwnWindow(bands, need),
            ]
            join = partial(self._join, sizes=before, weight=factors.get(level, 1), dtype=dtype)
            tiling = Tiling(((1,), *chunks), self.modes, halo(0))
            image = pick(halos.map_tiling(linear(join), arguments, tiling, dtype), 0)
        assert image is not None
        return image


def _evenly(first: float, step: float, count: int) -> np.ndarray:
    """On all cores, since a signal's positions are as many as its coefficients."""
    out, ramp = threads.allocate([count], float), step * np.arange(min(count, _LONGEST))

    def fill(starts: np.ndarray) -> None:
        for at in starts:
            np.add(ramp[: count - at], first + step * at, out=out[at : at + _LONGEST])

    starts = np.arange(0, count, _LONGEST)
    threads.in_threads(fill, np.array_split(starts, min(threads.cores(), len(starts))))
    return out


def _along(
    source_for: Callable[[Span, int, int], Span], sizes: Sequence[int], axis: int, core: Span
) -> Span:
    return source_for(core, sizes[axis], axis)
