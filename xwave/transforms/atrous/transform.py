"""The à trous transform: c_j = h∗c_{j−1} with holes, and w_j = c_{j−1} − c_j."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.kernels import atrous
from xwave.kernels.separable import Taps
from xwave.kernels.window import Window, outer
from xwave.transforms.atrous import cascade, noise_levels
from xwave.transforms.base import Response, Transform, frequencies_for, warn_if_too_deep

KERNELS = {"b3": atrous.B3, "linear": atrous.LINEAR}
MAX_TAPS = 33

Kernel = str | Sequence[float]


def _checked_taps(kernel: Sequence[float]) -> Taps:
    taps = _checks.numbers("kernel", kernel, signed=False)
    if taps.size % 2 == 0 or not 3 <= taps.size <= MAX_TAPS:
        raise ValueError(
            f"kernel needs an odd number of taps, from 3 to {MAX_TAPS}; got {taps.size}"
        )
    if not np.allclose(taps, taps[::-1], rtol=1e-6, atol=0):
        raise ValueError(f"kernel must be symmetric, got {taps.tolist()}")
    if not taps[: taps.size // 2].any():
        raise ValueError(f"kernel must smooth, but its outer taps are all zero: {taps.tolist()}")
    # Normalising twice could move the last bit of a kernel that is read back from attrs.
    return tuple((taps if abs(taps.sum() - 1) < 1e-15 else taps / taps.sum()).tolist())


@dataclass(frozen=True, eq=False)
class Atrous(Transform):
    name = "atrous"

    kernel: Kernel = "b3"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.kernel, str):
            _checks.choice("kernel", self.kernel, KERNELS)
        else:
            self._set(kernel=_checked_taps(self.kernel))

    @property
    def taps(self) -> Taps:
        return KERNELS[self.kernel] if isinstance(self.kernel, str) else tuple(self.kernel)

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:
        warn_if_too_deep(self, shape, atrous.reach(self.taps, self.scales, self.scales - 1))

    def forward(self, array: Array) -> tuple[Sequence[Array], Array]:
        return cascade.atrous(array, self.modes, self.taps, self.scales)

    def noise_norm(self, scale: float) -> float:
        return noise_levels.norm(self.taps, int(scale), len(self.dims))

    def noise_response(self, scale: float) -> Response:
        along, ndim = frequencies_for(len(self.dims), int(scale) - 1), len(self.dims)
        offsets = np.arange(len(self.taps)) - len(self.taps) // 2
        steps = [
            np.cos(2 * np.pi * 2**j * np.outer(along, offsets)) @ self.taps
            for j in range(int(scale))
        ]
        finer, coarser = (np.prod([np.ones_like(along), *some], 0) for some in (steps[:-1], steps))
        return [along] * ndim, [(outer([finer] * ndim) - outer([coarser] * ndim)) ** 2]

    def noise_reach(self, scale: float) -> int:
        return atrous.reach(self.taps, int(scale))

    def noise_level(
        self, scale: float, window: Window, plane: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        return noise_levels.levels(plane, sigma, window, self.taps, [int(scale)])[0]
