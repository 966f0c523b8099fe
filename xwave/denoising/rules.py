"""The filters of Starck & Bijaoui (1994), section 3: each a function of one plane.

To add one, write its function and list it in `methods.METHODS`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np

Level = np.ndarray | float  # which broadcasts against a plane
Values = TypeVar("Values")  # a plane, lazy or not


class Spread(NamedTuple):
    """What the whole of a plane is like. Each has one value per batch element."""

    signal: Level = 0.0  # S, the deviation of the noiseless coefficients
    surprise: Level | None = None  # T, that of w − w_h
    parent: Level = 0.0  # S_h, that of w_h


UNMEASURED = Spread()


class Plane(NamedTuple):
    w: np.ndarray
    noise: Level  # B
    k: float
    parent: np.ndarray | None = (
        None  # w_h, the next coarser plane once filtered; the coarsest has none
    )
    spread: Spread = UNMEASURED


def significant(p: Plane) -> np.ndarray:
    return np.abs(p.w) > p.k * p.noise


def hard(p: Plane) -> np.ndarray:
    """Eq. 41 and 42."""
    return p.w * significant(p)


def soft(p: Plane) -> np.ndarray:
    return np.sign(p.w) * np.maximum(np.abs(p.w) - p.k * p.noise, 0)


def _shares(noise: Level, signal: Level, surprise: Level | None) -> tuple[np.ndarray, np.ndarray]:
    """The weights of w and of w_h in eq. 39; without T, those of eq. 32."""
    with np.errstate(all="ignore"):
        from_signal = np.square(noise / signal)
        from_parent = 0 if surprise is None else np.square(noise / surprise)
        own = np.where(noise > 0, 1 / (1 + from_signal + from_parent), 1)
        return own, np.nan_to_num(own * from_parent)


def wiener(p: Plane) -> np.ndarray:
    """Eq. 32 and 33."""
    own, _ = _shares(p.noise, p.spread.signal, None)
    return own.astype(p.w.real.dtype) * p.w


def hierarchical_wiener(p: Plane) -> np.ndarray:
    """Eq. 39 and 40."""
    if p.parent is None:
        return wiener(p)
    own, inherited = _shares(p.noise, p.spread.signal, p.spread.surprise)
    return own.astype(p.w.real.dtype) * p.w + inherited.astype(p.w.real.dtype) * p.parent


def hierarchical_threshold(p: Plane) -> np.ndarray:
    """Section 3.5: L = kB · t(|w_h| / S_h), with t(a) = max(1 − a/k, 0)."""
    if p.parent is None:
        return hard(p)
    spread = np.where(p.spread.parent > 0, p.spread.parent, np.inf).astype(p.w.real.dtype)
    return p.w * (np.abs(p.w) >= p.noise * np.maximum(p.k - np.abs(p.parent) / spread, 0))


class Rule(NamedTuple):
    apply: Callable[[Plane], np.ndarray]
    # What earlier passes must measure: the planes, for S and T, or each filtered one, for S_h.
    needs: Literal["planes", "parents"] | None = None
    hierarchical: bool = False

    @property
    def steady(self) -> bool:
        """Wiener's model takes the noise, like the signal, to be the same all over a plane."""
        return self.needs == "planes"


def spreads(moments: np.ndarray, noise: Sequence[np.ndarray]) -> list[Spread]:
    """Each plane's `Spread`, from the planes' moments and their noise levels, finest first.

    A filtered plane is a sum of multiples of the planes, so one pass over them gives every T.
    """
    n = math.isqrt(moments.shape[-1])
    means = moments.reshape(*moments.shape[:-1], 1, n, n)
    covariance = means[..., :-1, :-1] - means[..., :-1, -1:] * means[..., -1:, :-1]

    def deviation(mix: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("...i,...ij,...j", mix, covariance, mix), 0))

    found: list[Spread] = []
    filtered: np.ndarray | None = None
    for unit, level in zip(np.eye(n - 1)[::-1], noise[::-1]):
        signal = np.sqrt(np.maximum(deviation(unit) ** 2 - level**2, 0))
        surprise = None if filtered is None else deviation(unit - filtered)
        found.append(Spread(signal, surprise))
        own, inherited = _shares(level, signal, surprise)
        filtered = own[..., None] * unit + (
            0 if filtered is None else inherited[..., None] * filtered
        )
    return found[::-1]


def parent_spread(moments: np.ndarray) -> Spread:
    """From the moments of the filtered coarser plane."""
    return Spread(parent=np.sqrt(np.maximum(moments[..., :1] - moments[..., 1:2] ** 2, 0)))


def _adjusted(kept: np.ndarray, w: np.ndarray, seen: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return kept + (w - seen) * mask


def iterate(
    details: Sequence[Values],
    support: Sequence[Values],
    round_trip: Callable[[Sequence[Values]], Sequence[Values]],
    iterations: int,
    apply: Callable[..., Values] = operator.call,
) -> list[Values]:
    """Eq. 44 and 45: adjust the significant coefficients until the image shows them again.

    `apply(function, *planes)` does the arithmetic on each sample.
    """
    kept = [apply(np.multiply, w, mask) for w, mask in zip(details, support)]
    for _ in range(iterations):
        seen = round_trip(kept)
        kept = [apply(_adjusted, *planes) for planes in zip(kept, details, seen, support)]
    return kept
