"""Order statistics. numpy sorts with vector instructions, and so sooner than it selects."""

import numpy as np
from numpy.typing import ArrayLike


def quantiles(values: np.ndarray, shares: ArrayLike) -> np.ndarray:
    """`np.quantile` along the last axis, which becomes that of the `shares`. None may be NaN."""
    ordered, places = np.sort(values), np.multiply(shares, values.shape[-1] - 1)
    low, high = (ordered[..., way(places).astype(int)] for way in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)
