"""Smooth values for the gaps, for filters that cannot step round them."""

import numpy as np

from xwave.kernels.atrous import B3, has_gaps, reach, smoothings, split
from xwave.kernels.window import Window, cut, grown

# A smoothing counts once this share of its weight falls on data; below, coarser ones take over.
_TRUST = 0.02


def steps_to_cover(distance: int) -> int:
    """The number of steps after which `fill` has reached `distance` samples into a gap."""
    return next(steps for steps in range(1, 64) if reach(B3, steps) >= distance)


def fill(block: np.ndarray, window: Window, steps: int, margin: int = 0) -> np.ndarray:
    """The core plus `margin`, each gap a mean of the data nearest to it, or 0 if none is in reach.

    It needs a halo of `margin` and the reach of `steps` B3 steps.
    """
    wanted = cut(block, window, grown(window, margin))
    if not has_gaps(wanted):
        return wanted
    totals, weights = (smoothings(part, window, B3, range(steps), margin) for part in split(block))
    next(totals), next(weights)
    total, weight, left = np.zeros_like(wanted), np.zeros_like(wanted), np.ones_like(wanted)
    for values, share in zip(totals, weights):
        left /= share + _TRUST
        total += left * values
        weight += left * share
        left *= _TRUST
    np.divide(total, weight, out=total, where=weight > 0)
    return np.where(np.isfinite(wanted), wanted, total)
