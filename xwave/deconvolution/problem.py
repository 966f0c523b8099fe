"""What every method of deconvolution is given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xwave.deconvolution.blur import Blur


@dataclass(frozen=True, eq=False)
class Problem:
    """A periodic tile, in units of its peak."""

    data: np.ndarray
    raw: np.ndarray  # before it was denoised
    blur: Blur
    floor: np.ndarray  # what the object cannot lie below
    noise: np.ndarray
    support: Sequence[np.ndarray]
    traits: Sequence[float]
    iterations: int
