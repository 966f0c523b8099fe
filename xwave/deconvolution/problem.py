"""What every method of deconvolution is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xwave.deconvolution.blur import Blur


class Traits(NamedTuple):
    """Of the object, as its power spectrum shows it. All are 0 where that cannot tell."""

    finest: float = 0.0  # the σ of its finest structure, in samples
    starry: float = 0.0  # from 0 to 1: how like a star field it is
    excess: float = 0.0  # by which the PSF is wider than the data's points; see `narrowed`


@dataclass(frozen=True, eq=False)
class Problem:
    """A periodic tile, in units of its peak."""

    data: np.ndarray
    raw: np.ndarray  # before it was denoised, if the method may use that
    blur: Blur
    floor: np.ndarray  # what the object cannot lie below
    noise: np.ndarray  # with the speckle
    speckle: np.ndarray  # the σ that the PSF's own errors add round bright sources
    support: Sequence[np.ndarray]  # for each à trous plane of the data, where it is significant
    traits: Traits
    iterations: int
