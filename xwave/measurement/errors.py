"""How much correlated noise adds to an error, as the rings show it."""

import numpy as np

from xwave.kernels.grid import by_key
from xwave.measurement import settings
from xwave.measurement.forced import Measurements

_ERROR_OF_MEDIAN = 1.25
_LAGS = np.arange(-20, 21)


def correlations(found: Measurements, at: np.ndarray) -> np.ndarray:
    """Between neighbouring samples. One ring shows it poorly, so those of a region are pooled."""
    pooled = np.zeros(len(at))
    regions = np.c_[found.element, at[:, 1:] // settings.REGION]
    for keys, fewest in ((found.element, 1), (regions, settings.FEWEST_IN_REGION)):
        for rows in by_key(keys):
            known = rows[np.isfinite(found.ring.correlation[rows])]
            if len(known) >= fewest:
                typical = np.median(found.ring.correlation[known])
                chance = _ERROR_OF_MEDIAN / np.sqrt(found.ring.samples[known].sum())
                pooled[rows] = typical * (typical > settings.CORRELATED * chance)
    return np.minimum(pooled, settings.MOST_CORRELATION)


def variance_factors(correlation: np.ndarray, widths: np.ndarray | float, ndim: int) -> np.ndarray:
    """For a sum under a Gaussian of that width, if the noise was smoothed by another Gaussian."""
    values, which = np.unique(correlation, return_inverse=True)
    total = (values[:, None] ** _LAGS**2).sum(axis=1)[which]
    own = (total**2 - 1) / (4 * np.pi)  # the variance of that smoothing
    return np.maximum(total * widths / np.sqrt(widths**2 + own + 1e-30), 1) ** ndim
