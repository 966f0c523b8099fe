"""How every loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def jit(function: Callable[..., object], **options: Any) -> Callable[..., Any]:
    """Compile serially and without the GIL, cached wherever a folder is writable.

    No blanket fastmath: it assumes no NaN, and makes rounding depend on a pixel's place.
    The cache watches only the defining file, so compiled functions call none in another.
    """
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def flat(array: np.ndarray) -> np.ndarray:
    """A read-only vector of `array`, so that one compiled version serves all inputs."""
    vector = np.require(array, requirements=["C", "A"]).reshape(-1).view()
    vector.flags.writeable = False
    return vector
