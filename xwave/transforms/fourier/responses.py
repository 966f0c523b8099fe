"""Filtering a block by a frequency response, and how far such a filter reaches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import scipy.fft
import scipy.special

from xwave.kernels.window import Window, outer, read, trailing

# The share of a kernel's weight that may lie beyond the halo. On a line, where halos are
# cheap, it is less.
TAIL = 7e-5
_COSINES = {"mirror": 1, "reflect": 2}


class Response(Protocol):
    """A real gain for each frequency, in cycles per sample."""

    @property
    def band(self) -> float:
        """It is 0 beyond this frequency along any axis."""

    @property
    def even(self) -> bool:
        """Whether flipping any one axis leaves it the same."""

    def __hash__(self) -> int: ...

    def __call__(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """On the grid that the frequencies along each axis make."""


@dataclass(frozen=True)
class Stretched:
    """`inner`, for samples that are `spacings` of its own apart."""

    inner: Response
    spacings: tuple[float, ...]

    @property
    def band(self) -> float:
        return self.inner.band * max(self.spacings)

    @property
    def even(self) -> bool:
        return self.inner.even

    def __call__(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self.inner([nu / spacing for nu, spacing in zip(axes, self.spacings)])


@dataclass(frozen=True)
class Below:
    """A smooth low-pass: 1 about zero frequency and 0 from `band` on, both within 1e-5."""

    band: float
    even = True

    def __call__(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        steps = [scipy.special.ndtr((0.5 - np.abs(nu) / self.band) * 9) for nu in axes]
        return outer(step / scipy.special.ndtr(4.5) for step in steps)


@dataclass(frozen=True)
class Above:
    """What `Below(cut)` leaves of `inner`."""

    inner: Response
    cut: float

    @property
    def band(self) -> float:
        return self.inner.band

    @property
    def even(self) -> bool:
        return self.inner.even

    def __call__(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self.inner(axes) * (1 - Below(self.cut)(axes))


@lru_cache(maxsize=256)
def reach(response: Response, ndim: int) -> int:
    """The distance beyond which lies only `TAIL` of the kernel, seen along any one axis."""
    unit, size, found = max(1, int(0.25 / response.band)), 2**13, 0
    for axis in range(ndim):
        axes = [np.fft.rfftfreq(size, unit) if a == axis else np.zeros(1) for a in range(ndim)]
        kernel = np.abs(np.fft.irfft(response(axes).ravel()))[: size // 2]
        found = max(
            found, int((2 * np.cumsum(kernel[::-1]) > TAIL / (8 if ndim == 1 else 1)).sum())
        )
    # Short kernels come in chains, whose errors add up, and a wider halo costs them little.
    return max(found * unit, min(2 * found * unit, 64))


def _gains(
    response: Response, layout: tuple[tuple[str, int], ...], dtype: np.dtype
) -> tuple[Any, np.ndarray]:
    """The places in the spectrum that lie within the band, and the gains there."""
    frequencies: dict[str, Any] = {
        "mirror": lambda n: np.arange(n) / (2 * n - 2),
        "reflect": lambda n: np.arange(n) / (2 * n),
        "full": np.fft.fftfreq,
        "half": np.fft.rfftfreq,
    }
    axes = [frequencies[kind](n) for kind, n in layout]
    inside = [np.flatnonzero(np.abs(nu) <= response.band) for nu in axes]
    first, *others = (nu[i] for nu, i in zip(axes, inside))
    # In slabs, since a response makes many float64 temporaries.
    slabs = np.array_split(first, min(first.size, 1 + math.prod(map(len, inside)) // 2**17))
    gains = np.concatenate([response([slab, *others]).astype(dtype) for slab in slabs])
    return (None if gains.size == math.prod(map(len, axes)) else (..., *np.ix_(*inside))), gains


_cached_gains = lru_cache(maxsize=24)(_gains)


def filtered(
    block: np.ndarray, window: Window, response: Response, depth: int, workers: int = 1
) -> np.ndarray:
    """The core, filtered: exactly along axes held whole, else up to the tail beyond `depth`."""
    kinds, ranges, core = [], [], []
    for span in window:
        entire, low, high = span.length == span.size, span.start - depth, span.stop + depth
        kinds.append("full")
        if entire and (span.mode == "wrap" or span.size == 1):
            low, high = 0, span.size
        elif entire and span.mode in _COSINES and response.even:
            low, high, kinds[-1] = 0, span.size, span.mode
        elif entire and span.mode in _COSINES and 2 * depth > span.size:
            low, high = 0, 2 * span.size - 2 * (span.mode == "mirror")
        else:
            low, high, kinds[-1] = (
                max(low, -4 * span.size - 512),
                min(high, 5 * span.size + 512),
                "cut",
            )
        ranges.append([(low, high)])
        core.append(slice(span.start - low, span.stop - low))
    block = read(block, window, ranges)
    if "cut" in kinds:
        sizes = block.shape[-len(window) :]
        extra = [
            scipy.fft.next_fast_len(n, True) - n if k == "cut" else 0 for k, n in zip(kinds, sizes)
        ]
        block = np.pad(
            block, [(0, 0)] * (block.ndim - len(window)) + [(0, e) for e in extra], "reflect"
        )
    axes, sizes = range(-len(window), 0), block.shape[-len(window) :]
    cosines = [(axis, _COSINES[kind]) for axis, kind in zip(axes, kinds) if kind in _COSINES]
    periodic = [axis for axis, kind in zip(axes, kinds) if kind not in _COSINES]
    for axis in periodic:
        kinds[axis] = "half" if axis == periodic[-1] else "full"
    small = math.prod(sizes) * min(2 * response.band, 1) ** len(window) <= 2**22
    inside, gains = (_cached_gains if small else _gains)(
        response, tuple(zip(kinds, sizes)), block.dtype
    )

    for axis, kind in cosines:
        block = scipy.fft.dct(block, kind, axis=axis, workers=workers)
    if periodic:
        block = scipy.fft.rfftn(block, axes=periodic, workers=workers)
    if inside is None:
        block *= gains
    else:
        passed = block[inside] * gains
        block[...], block[inside] = 0, passed
    if periodic:
        block = scipy.fft.irfftn(
            block, [sizes[a] for a in periodic], periodic, overwrite_x=True, workers=workers
        )
    for axis, kind in cosines:
        block = scipy.fft.idct(block, kind, axis=axis, overwrite_x=True, workers=workers)
    return np.ascontiguousarray(block[trailing(core)])
