"""One level of the stationary transform along one axis, and its inverse at the edges too.

With A the two filters under the boundary rule and B their duals, BᵀA is the identity but for a
corner at each end of the axis. So the inverse is Bᵀ, and then a small system at each end.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pywt
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from xwave.kernels.separable import Taps
from xwave.kernels.window import Range, Span

Pair = tuple[Taps, Taps]  # the low-pass and the high-pass

_MOST_DELAY = 1.5  # taps


def _delay(taps: np.ndarray) -> float:
    return float(np.average(len(taps) // 2 - np.arange(len(taps)), weights=taps**2))


def _centred(taps: np.ndarray, shift: int) -> Taps:
    """From PyWavelets' filter to taps of odd number, to correlate with."""
    moved = np.pad(taps[::-1], (1 + 2 * max(-shift, 0), 2 * max(shift, 0)))
    return tuple((moved / np.sqrt(2)).tolist())


def filters_of(bank: pywt.Wavelet, mode: str) -> tuple[Pair, Pair]:
    """Those of the analysis, and their duals.

    They lie as PyWavelets' do. But a filter that lags far would never see one end of an axis that
    does not wrap, which could then not be restored. So there such a pair is moved to the centre.
    """
    low, high, dual_low, dual_high = map(np.array, bank.filter_bank)
    delays = [_delay(low), _delay(high)]
    moved = mode != "wrap" and max(map(abs, delays)) > _MOST_DELAY
    first, second = (round(delay) * moved for delay in delays)
    analysis = _centred(low, first), _centred(high, second)
    return analysis, (_centred(dual_low[::-1], first), _centred(dual_high[::-1], second))


@dataclass(frozen=True)
class Axis:
    size: int
    mode: str
    analysis: Pair
    dual: Pair
    step: int

    @cached_property
    def reach(self) -> int:
        return max(map(len, self.analysis)) // 2 * self.step

    @cached_property
    def ends(self) -> list[Range]:
        """Where BᵀA is not the identity."""
        if self.mode == "wrap":
            return []
        n, zone = self.size, 2 * self.reach + 1
        return [(0, n)] if n < 2 * zone else [(0, zone), (n - zone, n)]

    def _touched(self, core: Span) -> list[Range]:
        return [(low, high) for low, high in self.ends if low < core.stop and core.start < high]

    def _solved(self, core: Span) -> Range:
        """The core, and all of any end that it touches."""
        lows, highs = zip((core.start, core.stop), *self._touched(core))
        return min(lows), max(highs)

    def _rows(self, samples: Range) -> Range:
        """The coefficients that depend on them. Where the axis wraps, they run past its ends."""
        low, high = samples[0] - self.reach, samples[1] + self.reach
        return (low, high) if self.mode == "wrap" else (max(low, 0), min(high, self.size))

    def coefficients(self, core: Span) -> Range:
        """Those that `restored` takes."""
        return self._rows(self._solved(core))

    def matrix(self, taps: Taps, samples: Range) -> sparse.csr_array:
        """From `samples` to the coefficients that depend on them."""
        (low, high), reach = self._rows(samples), len(taps) // 2 * self.step
        places = np.arange(low - reach, high + reach)
        if self.mode != "wrap":
            runs = Span.of(self.size, self.mode).runs(low - reach, high + reach)
            places = np.concatenate([first + way * np.arange(n) for first, way, n in runs])
        rows, which = np.indices((high - low, len(taps))).reshape(2, -1)
        columns, values = places[rows + which * self.step] - samples[0], np.array(taps)[which]
        shape = high - low, samples[1] - samples[0]
        kept = (columns >= 0) & (columns < shape[1]) & (values != 0)
        return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)

    def system(self, end: Range) -> SuperLU:
        pairs = zip(self.dual, self.analysis)
        low, high = (self.matrix(b, end).T @ self.matrix(a, end) for b, a in pairs)
        return splu((low + high).tocsc())

    def restored(self, parts: list[np.ndarray | None], core: Span, axis: int) -> np.ndarray | None:
        """The core, from the `coefficients` of the low-pass and of the high-pass. None is 0."""
        solved, total = self._solved(core), None
        for taps, part in zip(self.dual, parts):
            if part is not None:
                lines = np.moveaxis(part, axis, 0)
                own = _adjoint(self, taps, solved, part.dtype) @ lines.reshape(len(lines), -1)
                total = own if total is None else total + own
        if total is None:
            return None
        for end in self._touched(core):
            place = slice(end[0] - solved[0], end[1] - solved[0])
            total[place] = _system(self, end).solve(total[place].astype(float))
        total = total[core.start - solved[0] : core.stop - solved[0]]
        return np.moveaxis(total.reshape(-1, *lines.shape[1:]), 0, axis)


_system = lru_cache(maxsize=64)(Axis.system)


@lru_cache(maxsize=32)
def _adjoint(axis: Axis, taps: Taps, samples: Range, dtype: np.dtype) -> sparse.csr_array:
    return axis.matrix(taps, samples).T.tocsr().astype(dtype)
