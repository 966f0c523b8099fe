"""Scaling functions in Fourier space, and the filters that follow from them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from xwave.kernels.window import outer

Axes = Sequence[np.ndarray]

# A PSF's spectrum may come back to this share of its peak after a zero. More is a hole.
MAX_SIDELOBE = 0.03

Kind = Literal["smooth", "difference", "energy"]


@dataclass(frozen=True)
class Spline:
    even = True

    def __call__(self, axes: Axes) -> np.ndarray:
        """φ̂(ν) = 3/2 · B3(4|ν|)."""
        x = 4 * np.sqrt(sum(np.ix_(*(nu**2 for nu in axes))))
        outer, inner = np.maximum(2 - x, 0), np.maximum(1 - x, 0)
        return outer * outer * outer / 4 - inner * inner * inner


@dataclass(frozen=True)
class PsfSpectrum:
    """|P̂| up to its cut-off. Without the phase, planes stay in register with the image."""

    values: bytes
    shape: tuple[int, ...]
    even: bool  # average it over the flips of the axes, as mirrored edges need

    def _transform(self, axes: Axes) -> np.ndarray:
        spectrum = np.frombuffer(self.values).reshape(self.shape)
        for nu, n in zip(axes, self.shape):
            spectrum = np.tensordot(
                spectrum, np.exp(-2j * np.pi * np.outer(np.arange(n) - n // 2, nu)), (0, 0)
            )
        return spectrum

    @cached_property
    def sidelobe(self) -> float:
        """The highest |P̂| that lies beyond a zero, as seen from zero frequency."""
        ndim = len(self.shape)
        half = min(max(4 * max(self.shape), 64), {1: 4096, 2: 256, 3: 32}[ndim])
        index = np.arange(-half, half + 1)
        spectrum = self._transform([index / (2 * half)] * ndim)
        zero = np.abs(spectrum) < 1e-6
        for axis in range(ndim):
            turned, marks = np.moveaxis(spectrum, axis, 0), np.moveaxis(zero, axis, 0)
            flips = (turned[1:] * turned[:-1].conj()).real < 0
            marks[1:] |= flips
            marks[:-1] |= flips
        beyond = np.zeros_like(zero)
        for part in np.linspace(0, 1, half + 1)[1:]:
            beyond |= zero[np.ix_(*[np.rint(index * part).astype(int) + half] * ndim)]
        return float(np.abs(spectrum[beyond & ~zero]).max(initial=0))

    def __call__(self, axes: Axes) -> np.ndarray:
        ndim, floor = len(axes), max(1.1 * self.sidelobe, 1e-6)
        flips = list(itertools.product([1], *[[1, -1] if self.even else [1]] * (ndim - 1)))
        power = sum(
            np.abs(self._transform([s * nu for s, nu in zip(signs, axes)])) ** 2 for signs in flips
        )
        level = np.sqrt(power / len(flips))
        # Fade out above the sidelobes, since a step would ring far in the image.
        t = np.clip(level / floor - 1, 0, 1)
        inside = outer(1.0 * (np.abs(nu) < 0.5 - 1e-9) for nu in axes)
        return level * t * t * (3 - 2 * t) * inside


@lru_cache(maxsize=8)
def psf_spectrum(values: bytes, shape: tuple[int, ...], even: bool) -> PsfSpectrum:
    """Shared, so that the search for sidelobes runs once."""
    return PsfSpectrum(values, shape, even)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@dataclass(frozen=True)
class Band:
    """A filter of scale j, where H_j(ν) = φ̂(2^j ν) / φ̂(ν) = Π ĥ(2^i ν) makes c_j of the image.

    With `stepwise`, it acts on c_{j−1} instead: it is then ĥ or ĝ, at 2^{j−1} ν.
    """

    scaling: Spline | PsfSpectrum
    j: int
    kind: Kind
    stepwise: bool = False

    @property
    def band(self) -> float:
        if self.kind == "smooth":
            return 0.5 / 2**self.j
        return 0.5 if self.stepwise else 0.5 / 2 ** (self.j - 1)

    @property
    def even(self) -> bool:
        return self.scaling.even

    def _smooth(self, axes: Axes, j: int, base: np.ndarray) -> np.ndarray:
        # |ĥ| may not exceed 1, which only a PSF with a bumpy spectrum would ask for.
        steps = range(1, j + 1) if isinstance(self.scaling, PsfSpectrum) else [j][:j]
        gain = np.ones_like(base)
        for i in steps:
            gain = np.minimum(gain, _ratio(self.scaling([nu * 2**i for nu in axes]), base))
        return gain

    def __call__(self, axes: Axes) -> np.ndarray:
        base = self.scaling(axes)
        coarser = self._smooth(axes, self.j, base)
        if self.kind == "smooth" and not self.stepwise:
            return coarser
        finer = self._smooth(axes, self.j - 1, base)
        if self.stepwise:
            finer, coarser = np.ones_like(base), _ratio(coarser, finer)
        if self.kind == "energy":
            return np.sqrt(np.maximum(finer**2 - coarser**2, 0))
        return coarser if self.kind == "smooth" else finer - coarser
