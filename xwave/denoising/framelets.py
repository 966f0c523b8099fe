"""The spline framelets of Ron & Shen (1997): a B-spline and its finite differences.

They form a tight frame, so a signal's bands, each filtered again by its own mirror image, add up to
the signal. Along several axes the bands are all their products.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xwave.kernels.separable import Taps, cascaded, correlate
from xwave.kernels.window import Span, Window, trailing


@lru_cache
def frame(order: int) -> tuple[Taps, ...]:
    """The spline framelets: k differences and order − k sums of neighbours."""
    poly = np.polynomial.polynomial
    shapes = (
        poly.polymul(poly.polypow([1, 1], order - k), poly.polypow([1, -1], k))
        for k in range(order + 1)
    )
    return tuple(tuple(s * math.sqrt(math.comb(order, k)) / 2**order) for k, s in enumerate(shapes))


@lru_cache
def _filter(order: int, j: int, band: int) -> np.ndarray:
    """From the image to a band of level j, along one axis."""
    return cascaded([frame(order)[0]] * j + [frame(order)[band]])


@lru_cache
def _norm(order: int, j: int, band: int) -> float:
    """A band's σ along one axis, for unit white noise."""
    return float(np.linalg.norm(_filter(order, j, band)))


class Grid(NamedTuple):
    """The samples of one level. From the third on, each keeps every other of the one before.

    That is still twice as dense as the taps, so nothing aliases, and the deep levels are cheap.
    """

    core: tuple[int, ...]
    step: int

    def window(self, margin: int, total: int) -> Window:
        return tuple(
            Span.of(n + 2 * total, "nearest", total - margin, total + n + margin) for n in self.core
        )

    def margin(self, array: np.ndarray) -> int:
        return (array.shape[-1] - self.core[-1]) // 2

    def filter(
        self, array: np.ndarray, taps: Sequence[Taps], margin: int, spread: int = 1
    ) -> np.ndarray:
        total = self.margin(array)
        return correlate(
            array, self.window(total, total), self.window(margin, total), taps, self.step * spread
        )

    def trim(self, array: np.ndarray, margin: int) -> np.ndarray:
        extra = self.margin(array) - margin
        return array[trailing(slice(extra, n + 2 * margin + extra) for n in self.core)]


class Levels(NamedTuple):
    """The noise of a block."""

    sigma: np.ndarray  # a map of its shape, or one value for each element
    is_map: bool
    # Of correlated noise: from a level and a band's filter on each axis, its σ over white noise's.
    factor: Callable[[int, Sequence[np.ndarray]], np.ndarray | float]

    def band_factors(
        self, order: int, levels: int, batch: tuple[int, ...], ndim: int
    ) -> np.ndarray:
        """By (element, level, band): what `sigma` is multiplied by, to give a band's σ."""
        table = np.empty((math.prod(batch), levels, (order + 1) ** ndim))
        for j, (b, band) in itertools.product(
            range(levels), enumerate(np.ndindex((order + 1,) * ndim))
        ):
            filters = [_filter(order, j, k) for k in band]
            factor = self.factor(j, filters) * math.prod(_norm(order, j, k) for k in band)
            table[:, j, b] = np.broadcast_to(factor, batch + (1,) * ndim).ravel()
        return table
