"""A transform's result as bare arrays: what filters, plots and the inverse work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.kernels.window import Window, as_float, float_type
from xwave.transforms.base import Transform
from xwave.transforms.labels import Labels
from xwave.transforms.shared import may_have_gaps


def _gaps(window: Window, block: np.ndarray) -> np.ndarray:
    return ~np.isfinite(as_float(block))


def _masked(window: Window, block: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.where(gaps, np.nan, as_float(block))


@dataclass(frozen=True)
class Decomposition:
    transform: Transform
    labels: Labels
    scales: tuple[float, ...]  # those present: all, or a selection
    details: Sequence[Array]
    smooth: Array | None
    gaps: Array | None = None  # the image's mask, where the planes cannot show it

    @classmethod
    def of(cls, array: Array, labels: Labels, transform: Transform) -> "Decomposition":
        if transform.shows_gaps:
            planes, gaps = transform.forward(array), None
        elif may_have_gaps(array):
            planes = transform.forward(array)
            gaps = map_windows(_gaps, [array], transform.modes, 0, bool)
        else:
            planes, gaps = transform.forward_gapless(array), None
        return cls(transform, labels, transform.scale_labels, *planes, gaps)

    @property
    def complete(self) -> bool:
        return self.scales == self.transform.scale_labels and self.smooth is not None

    def select(self, scales: Sequence[float]) -> "Decomposition":
        if tuple(scales) == self.scales:
            return self
        details = [self.details[self.scales.index(scale)] for scale in scales]
        return replace(self, scales=tuple(scales), details=details)

    def rebuild(self, weights: ArrayLike | None = None, smooth: bool = True) -> Array:
        factors = np.ones(len(self.scales)) if weights is None else self._weights(weights)
        details = dict(zip(self.scales, self.details))
        array = self.transform.inverse(details, self.smooth if smooth else None, factors.tolist())
        if self.gaps is None:
            return array
        dtype = float_type(array.dtype)
        return map_windows(_masked, [array, self.gaps], self.transform.modes, 0, dtype)

    def _weights(self, weights: ArrayLike) -> np.ndarray:
        if isinstance(weights, xr.DataArray) and "scale" in weights.indexes:
            weights = weights.reindex(scale=list(self.scales))
        factors = _checks.numbers("weights", weights)
        if factors.size != len(self.scales):
            raise ValueError(
                f"weights needs one factor for each of the {len(self.scales)} scales, "
                f"got {factors.size}"
            )
        return factors
