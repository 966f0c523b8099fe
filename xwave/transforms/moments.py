"""Means and covariances of whole planes, for each batch element."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from xwave.chunked.graph import Array
from xwave.chunked.reductions import reduce_windows, total
from xwave.chunked.tiling import Argument
from xwave.kernels.products import gram
from xwave.kernels.window import Window, as_float


def _gram(
    window: Window, *blocks: np.ndarray, make: Callable[..., Sequence[np.ndarray]] | None = None
) -> np.ndarray:
    return gram(make(window, *blocks) if make else [as_float(b) for b in blocks], len(window))


def _means(sums: np.ndarray) -> np.ndarray:
    return sums / np.maximum(sums[:, -1:, -1:], 1)


def from_products(
    finish: Callable[[np.ndarray], np.ndarray],
    size: int,
    planes: Sequence[Array],
    modes: Sequence[str],
) -> Array:
    """`size` numbers per element, which `finish` makes of the sums that `gram` gives."""
    return reduce_windows(_gram, total, finish, planes, modes, 0, size)


def moments(planes: Sequence[Array], modes: Sequence[str]) -> Array:
    """The means of the products of the planes and of 1, as a square matrix laid flat."""
    return from_products(_means, (len(planes) + 1) ** 2, planes, modes)


def moments_of(
    make: Callable[..., Sequence[np.ndarray]],
    count: int,
    arrays: Sequence[Argument],
    modes: Sequence[str],
    depth: int,
) -> Array:
    """`moments` of the `count` planes that `make(window, *blocks)` gives, without keeping them."""
    return reduce_windows(
        partial(_gram, make=make), total, _means, arrays, modes, depth, (count + 1) ** 2
    )
