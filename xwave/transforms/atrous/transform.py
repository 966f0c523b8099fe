"""The à trous transform: c_j = h∗c_{j−1} with holes, and w_j = c_{j−1} − c_j.

In its second generation w_j = c_{j−1} − h∗c_j, with the same h: Starck, Fadili & Murtagh, IEEE
Trans. Image Processing 16 (2007).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_windows
from xwave.kernels import atrous, photons
from xwave.kernels.separable import Taps
from xwave.kernels.window import Window, as_float, cut, float_type, grown, outer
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
class Starlet(Transform):
    """What the two generations share."""

    twice: ClassVar[bool]  # whether a plane's coarser side is smoothed once more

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
        return cascade.planes(array, self.modes, cascade.Steps(self.taps, self.twice), self.scales)

    def noise_norm(self, scale: float) -> float:
        return noise_levels.norm(self.taps, int(scale), len(self.dims), self.twice)

    def noise_response(self, scale: float) -> Response:
        along, ndim = frequencies_for(len(self.dims), int(scale) - 1), len(self.dims)
        offsets = np.arange(len(self.taps)) - len(self.taps) // 2
        steps = [
            np.cos(2 * np.pi * 2**j * np.outer(along, offsets)) @ self.taps
            for j in range(int(scale))
        ]
        chains = steps[:-1], steps + steps[-1:] * self.twice
        finer, coarser = (np.prod([np.ones_like(along), *chain], 0) for chain in chains)
        return [along] * ndim, [(outer([finer] * ndim) - outer([coarser] * ndim)) ** 2]

    def noise_reach(self, scale: float) -> int:
        return atrous.reach(self.taps, int(scale))

    def noise_level(
        self, scale: float, window: Window, plane: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        return self.noise_levels([int(scale)], window, plane, sigma)[0]

    def noise_levels(
        self,
        scales: Sequence[int],
        window: Window,
        block: np.ndarray,
        sigma: np.ndarray,
        step: np.ndarray | None = None,
        margin: int = 0,
    ) -> list[np.ndarray]:
        """`noise_level` of several planes. With a `step`, `sigma` holds the samples of counts."""
        levels = partial(
            noise_levels.levels, window=window, taps=self.taps, scales=scales, margin=margin,
            twice=self.twice,
        )  # fmt: skip
        if step is None:
            return levels(block, sigma)
        unit = photons.unit_of(step, len(window))
        variance = photons.variance_of(sigma / unit, block)
        spreads = list(
            photons.spreads(variance, step / unit, window, self.taps, max(scales), margin)
        )
        norms = levels(block, np.ones((1,) * block.ndim))
        found = [norm * unit * spreads[scale - 1] for scale, norm in zip(scales, norms)]
        if step.all():
            return found
        counted = cut(np.broadcast_to(step != 0, block.shape), window, grown(window, margin))
        return [np.where(counted, *both) for both in zip(found, levels(block, sigma))]


class Atrous(Starlet):
    name, twice = "atrous", False


class SecondAtrous(Starlet):
    """It has a name of its own, so that no reader takes its planes for ones to be summed."""

    name, twice = "atrous2", True

    def attrs(self) -> dict[str, object]:
        return super().attrs() | {"generation": 2}

    @property
    def additive(self) -> bool:
        return False

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        factors, array = dict(zip(details, weights)), smooth
        for scale in range(self.scales if smooth is not None else int(max(details)), 0, -1):
            planes = [array, details.get(scale)]
            dtype = float_type(np.result_type(*(p.dtype for p in planes if p is not None)))
            step = partial(_finer, self.taps, scale - 1, factors.get(scale, 0), dtype)
            depth = 0 if array is None else atrous.reach(self.taps, scale, scale - 1)
            array = map_windows(step, planes, self.modes, depth, dtype)
        assert array is not None
        return array


def _finer(
    taps: Taps,
    j: int,
    weight: float,
    dtype: np.dtype,
    window: Window,
    coarser: np.ndarray | None,
    detail: np.ndarray | None,
) -> np.ndarray:
    """c_j = h∗c_{j+1} + w_{j+1}. Either may be left out."""
    total = 0 if detail is None else weight * as_float(cut(detail, window), dtype)
    if coarser is None:
        return np.asarray(total)
    return total + atrous.smooth(as_float(coarser, dtype), window, grown(window, 0), taps, j)


def of_generation(generation: int) -> type[Starlet]:
    return (Atrous, SecondAtrous)[_checks.whole("generation", generation, 1, 2) - 1]
