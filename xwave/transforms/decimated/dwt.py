"""The decimated transform, with PyWavelets' filter banks and results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pywt

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.kernels.jit import flat
from xwave.kernels.loops import filter_halving
from xwave.kernels.window import Range, Span, Window, as_float, float_type, read, trailing
from xwave.transforms.banks import Wavelet, bank_of, checked_wavelet
from xwave.transforms.base import Boundary
from xwave.transforms.decimated.levels import Separable
from xwave.transforms.shared import taken

# PyWavelets' names for the boundaries. Its "reflect" is not scipy's.
MODES = {"symmetric": "reflect", "reflect": "mirror", "constant": "nearest", "periodic": "wrap"}


def boundary_of(mode: str | None, boundary: Boundary | None) -> dict[str, object]:
    """The settings for either spelling: PyWavelets' `mode` or scipy's `boundary`."""
    if mode is not None and boundary is not None:
        raise ValueError(f"give mode or boundary, not both; got {mode!r} and {boundary!r}")
    if isinstance(boundary, str) and boundary in ("symmetric", "periodization"):
        mode = boundary
    elif boundary is not None:
        return {"boundary": boundary}
    mode = _checks.choice("mode", "symmetric" if mode is None else mode, [*MODES, "periodization"])
    return {"boundary": MODES.get(mode, "wrap"), "periodization": 1 if mode not in MODES else None}


@dataclass(frozen=True, eq=False)
class Dwt(Separable):
    name = "dwt"

    wavelet: Wavelet = "db2"
    periodization: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(wavelet=checked_wavelet(self.wavelet))

    @property
    def _bank(self) -> pywt.Wavelet:
        return bank_of(self.wavelet)

    @property
    def _shift(self) -> int:
        return self._bank.dec_len // 2 - 1 if self.periodization else 0

    def _halved(self, size: int, axis: int) -> int:
        return (size + (1 if self.periodization else self._bank.dec_len - 1)) // 2

    def _centre(self, axis: int) -> float:
        return 1 + self._shift - (self._bank.dec_len - 1) / 2

    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self._bank.dec_lo), np.array(self._bank.dec_hi)

    def _most_levels(self) -> int:
        return pywt.dwtn_max_level(self.shape, self._bank)

    def _dtype(self, dtype: np.dtype) -> np.dtype:
        return float_type(dtype)

    def _even(self, array: Array) -> Array:
        sizes = array.shape[-len(self.dims) :]
        if not self.periodization or not any(n % 2 for n in sizes):
            return array
        return taken(array, [np.minimum(np.arange(n + n % 2), n - 1) for n in sizes])

    def _samples(self, span: Span) -> Range:
        return 2 * span.start + 2 - self._bank.dec_len + self._shift, 2 * span.stop + self._shift

    def _coefficients(self, span: Span) -> Range:
        return (span.start - self._shift) // 2, (
            span.stop - self._shift + self._bank.dec_len - 1
        ) // 2

    def _samples_for(self, coefficients: Span, size: int, axis: int) -> Span:
        return Span.of(size, self.modes[axis]).holding([self._samples(coefficients)])

    def _coefficients_for(self, samples: Span, size: int, axis: int) -> Span:
        return Span.of(size, "wrap").holding([self._coefficients(samples)])

    def _analyse(self, window: Window, block: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        have = tuple(self._samples_for(span, sizes[a], a) for a, span in enumerate(window))
        block = as_float(read(block, have, [[self._samples(span)] for span in window]))
        if len(window) == 1 and self._bank.dec_len % 2 == 0:  # quicker than PyWavelets
            lines, count = (
                flat(block).reshape(-1, block.shape[-1]),
                window[0].stop - window[0].start,
            )
            out = np.empty((2, len(lines), count), block.dtype)
            filter_halving(out, lines, np.array(self._filters(), block.dtype)[:, ::-1].copy())
            return out.reshape(2, *block.shape[:-1], count)
        parts, first = (
            pywt.dwtn(block, self._bank, "zero", range(-len(window), 0)),
            self._bank.dec_len // 2 - 1,
        )
        core = (..., *(slice(first, first + span.stop - span.start) for span in window))
        return np.stack([parts[key][core] for key in self._keys])

    def _synthesise(
        self, window: Window, parts: Sequence[np.ndarray | None], sizes: Sequence[int]
    ) -> np.ndarray:
        have = tuple(self._coefficients_for(span, sizes[a], a) for a, span in enumerate(window))
        ranges = [[self._coefficients(span)] for span in window]
        known = {
            key: read(part, have, ranges)
            for key, part in zip(self._keys, parts)
            if part is not None
        }
        block = pywt.idwtn(known, self._bank, "zero", range(-len(window), 0))
        firsts = [(span.start - self._shift) % 2 for span in window]
        return block[trailing((slice(f, f + s.stop - s.start) for f, s in zip(firsts, window)))]
