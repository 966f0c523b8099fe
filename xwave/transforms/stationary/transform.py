"""The stationary transform: the DWT's filters with holes, so that no plane shrinks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xwave.chunked import halos
from xwave.chunked.graph import Array
from xwave.chunked.planes import pick, with_axis
from xwave.chunked.tiling import OwnWindow, Tiling, halo
from xwave.kernels.empty import linear
from xwave.kernels.separable import correlate
from xwave.kernels.window import Span, Window, as_float, float_type, grown, read
from xwave.transforms.banks import Banded, Wavelet, bank_of, checked_wavelet
from xwave.transforms.base import warn_if_too_deep
from xwave.transforms.shared import filled
from xwave.transforms.stationary.axis import Axis, filters_of


@dataclass(frozen=True, eq=False)
class Swt(Banded):
    name = "swt"

    wavelet: Wavelet = "db2"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(wavelet=checked_wavelet(self.wavelet))

    @property
    def additive(self) -> bool:
        return False

    @property
    def shows_gaps(self) -> bool:
        return False

    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(bank_of(self.wavelet).filter_bank[:2]) / np.sqrt(2)
        return low, high

    def _axes(self, shape: Sequence[int], level: float) -> tuple[Axis, ...]:
        bank, step = bank_of(self.wavelet), 2 ** (int(level) - 1)
        both = zip(shape[-len(self.dims) :], self.modes)
        return tuple(Axis(n, mode, *filters_of(bank, mode), step) for n, mode in both)

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:
        warn_if_too_deep(self, shape, 2**self.scales)

    def forward(self, array: Array) -> tuple[Sequence[Array], Array]:
        distance = self._filters()[0].size // 2 * 2**self.scales
        return self.forward_gapless(filled(array, self.modes, distance))

    def forward_gapless(self, array: Array) -> tuple[Sequence[Array], Array]:
        ndim, details = len(self.dims), []
        for level in self.scale_labels:
            axes = self._axes(array.shape, level)
            depth = max(axis.reach for axis in axes)
            chunks = (2**ndim,), *halos.chunks_of(array, ndim, depth)
            parts = halos.map_tiling(
                linear(partial(_split, axes, self._keys)),
                [with_axis(array)],
                Tiling(chunks, self.modes, halo(depth)),
                float_type(array.dtype),
            )
            array = pick(parts, 0)
            details.append(pick(parts, slice(1, None)))
        return details, array

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        ndim, factors, image = len(self.dims), dict(zip(details, weights)), smooth
        planes = [plane for plane in (*details.values(), smooth) if plane is not None]
        dtype = float_type(np.result_type(*(plane.dtype for plane in planes)))
        for level in reversed(self.scale_labels):
            bands = details.get(level) if factors.get(level) or image is None else None
            if (model := image if bands is None else pick(bands, 0)) is None:
                continue
            axes = self._axes(model.shape, level)
            chunks = (1,), *halos.chunks_of(model, ndim, max(axis.reach for axis in axes))
            arguments = [
                None if plane is None else OwnWindow(plane, partial(_coefficients, axes))
                for plane in (None if image is None else with_axis(image), bands)
            ]
            join = linear(partial(_joined, axes, factors.get(level, 1), dtype))
            tiling = Tiling(chunks, self.modes, halo(0))
            image = pick(halos.map_tiling(join, arguments, tiling, dtype), 0)
        assert image is not None
        return image


def _split(
    axes: Sequence[Axis], keys: Sequence[str], window: Window, block: np.ndarray
) -> np.ndarray:
    """The approximation and then the bands, along the first axis."""
    block, core = np.ascontiguousarray(as_float(block[0])), grown(window, 0)
    filters = ([axis.analysis[letter == "d"] for axis, letter in zip(axes, key)] for key in keys)
    return np.stack([correlate(block, window, core, taps, axes[0].step) for taps in filters])


def _coefficients(axes: Sequence[Axis], axis: int, core: Span) -> Span:
    return core.holding([axes[axis].coefficients(core)])


def _joined(
    axes: Sequence[Axis],
    weight: float,
    dtype: np.dtype,
    window: Window,
    coarse: np.ndarray | None,
    bands: np.ndarray | None,
) -> np.ndarray:
    have = tuple(_coefficients(axes, number, span) for number, span in enumerate(window))
    ranges = [[axis.coefficients(span)] for axis, span in zip(axes, window)]
    parts: list[np.ndarray | None] = [None] * 2 ** len(axes)
    if coarse is not None:
        parts[0] = as_float(read(coarse[0], have, ranges), dtype)
    if bands is not None:
        parts[1:] = weight * as_float(read(bands, have, ranges), dtype)
    # Neighbours in the list differ in the filter of the last axis that is left.
    for number in range(-1, -len(axes) - 1, -1):
        pairs = (parts[first : first + 2] for first in range(0, len(parts), 2))
        parts = [axes[number].restored(pair, window[number], number) for pair in pairs]
    assert parts[0] is not None
    return parts[0][None]
