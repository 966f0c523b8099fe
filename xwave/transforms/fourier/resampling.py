"""Band-limited resampling between a grid and a coarser one that spans the same extent."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from xwave.kernels.jit import flat, jit
from xwave.kernels.window import Span, Window, read

_PHASES = 2048


@dataclass(frozen=True)
class Grid:
    """One axis, and where its samples lie in the image's pixels."""

    size: int
    mode: str  # mirror, reflect or wrap
    origin: float = 0
    spacing: float = 1

    def coarser(self, factor: int) -> "Grid":
        """A grid with the same planes of symmetry, or the same period, whatever the size."""
        if self.size == 1:
            return self
        size = -(-self.size // factor)
        spacing = self.spacing * (self.size - (self.mode == "mirror")) / size
        if self.mode == "wrap":
            return Grid(size, "wrap", self.origin, spacing)
        edge = self.origin - self.spacing / 2 * (self.mode == "reflect")
        return Grid(size, "reflect", edge + spacing / 2, spacing)

    def positions(self, index: np.ndarray) -> np.ndarray:
        return self.origin + self.spacing * index

    def index(self, position: np.ndarray) -> np.ndarray:
        return (position - self.origin) / self.spacing


def source_span(target: Span, old: Grid, new: Grid, half: int) -> Span:
    """What is read of `old` for the core of `target`, with `half` taps on each side."""
    first, last = (
        min(max(math.floor(old.index(new.positions(np.array(i)))), 0), old.size - 1)
        for i in (target.start, target.stop - 1)
    )
    return Span.of(old.size, old.mode, first, last + 1).grown(half + 2)


@lru_cache
def _sinc_table(half: int) -> np.ndarray:
    """A Kaiser-windowed sinc for each phase between two samples."""
    x = np.arange(1 - half, half + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    table = np.sinc(x) * np.i0(9.5 * np.sqrt(np.maximum(1 - (x / half) ** 2, 0)))
    return table / table.sum(1, keepdims=True)


@jit
def _interpolate(out: np.ndarray, source: np.ndarray, at: np.ndarray, table: np.ndarray) -> None:
    """Along the first of two axes. `at` counts from the sample under the first tap."""
    weights = np.empty(table.shape[1], out.dtype)
    for i in range(len(out)):
        first = int(at[i])
        phase = (at[i] - first) * _PHASES
        below, above, share = table[int(phase)], table[int(phase) + 1], phase - int(phase)
        for k in range(weights.size):
            weights[k] = below[k] + share * (above[k] - below[k])
        row = out[i]
        row[:] = 0
        for k in range(0, weights.size, 2):
            a, b, wa, wb = source[first + k], source[first + k + 1], weights[k], weights[k + 1]
            for x in range(row.size):
                row[x] += wa * a[x] + wb * b[x]


def _by_spectrum(block: np.ndarray, axis: int, old: Grid, new: Grid) -> np.ndarray:
    if old.mode == "wrap":
        spectrum = np.moveaxis(scipy.fft.rfft(block, axis=axis, norm="forward"), axis, 0)
        if old.size < new.size and old.size % 2 == 0:
            spectrum[-1] /= 2  # the Nyquist term splits in two
        return np.moveaxis(scipy.fft.irfft(spectrum, new.size, axis=0, norm="forward"), 0, axis)
    kinds = [1 if grid.mode == "mirror" else 2 for grid in (old, new)]
    spectrum = scipy.fft.dct(block, kinds[0], axis=axis, norm="forward")
    return scipy.fft.idct(spectrum, kinds[1], new.size, axis, norm="forward")


def resampled(
    block: np.ndarray, target: Window, olds: tuple[Grid, ...], news: tuple[Grid, ...], half: int
) -> np.ndarray:
    """The core of `target`, from the block that `source_span` names: exact along whole axes."""
    for axis, (span, old, new) in enumerate(zip(target, olds, news), -len(target)):
        have = source_span(span, old, new, half)
        if have.length == old.size:
            block = block if old == new else _by_spectrum(block, axis, old, new)
            block = np.moveaxis(np.moveaxis(block, axis, 0)[span.start : span.stop], 0, axis)
            continue
        at = old.index(new.positions(np.arange(span.start, span.stop)))
        low = math.floor(at[0])
        ranges = [[(low - half + 1, math.floor(at[-1]) + half + 1)]]
        source = np.moveaxis(read(np.moveaxis(block, axis, -1), (have,), ranges), -1, 0)
        out = np.empty((at.size, *source.shape[1:]), block.dtype)
        _interpolate(
            out.reshape(at.size, -1),
            flat(source).reshape(len(source), -1),
            at - low,
            _sinc_table(half),
        )
        block = np.moveaxis(out, 0, axis)
    return block
