"""Single samples of a block (z, y, x), for compiled code."""

import numpy as np

from xwave.kernels.jit import leaf

Point = tuple[int, int, int]
Vector = tuple[float, float, float]


@leaf
def inside(block: np.ndarray, z: int, y: int, x: int) -> bool:
    return 0 <= z < block.shape[0] and 0 <= y < block.shape[1] and 0 <= x < block.shape[2]


@leaf
def value_at(block: np.ndarray, z: int, y: int, x: int) -> float:
    """NaN beyond its edges."""
    return np.float64(block[z, y, x]) if inside(block, z, y, x) else np.nan


@leaf
def point(places: np.ndarray, row: int) -> Point:
    return places[row, 0], places[row, 1], places[row, 2]
