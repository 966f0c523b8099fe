"""The fitted constants of the detector. `benchmarks/fit_constants.py` fits them again."""

from typing import NamedTuple


class Constants(NamedTuple):
    compact: float = 0.5  # of the next plane: a peak lower than this belongs to a coarser scale
    hint: float = 0.6  # of k, that a seed must reach in its own plane
    dip: float = 4.0  # σ, or half its height, that must part a peak from any higher one
    # Of a peak, what known sources must leave for it to be a wider part of one, or another source.
    # The second is larger, because Gaussians are only a model.
    wider_part: float = 0.05
    own_source: float = 0.2
    # Of k, in the fit, whose background has a slope that the planes lack at edges.
    confirmed: float = 0.7


FITTED = Constants()
