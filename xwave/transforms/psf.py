"""A user's PSF, checked and normalised."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.transforms.labels import check_values

MAX_SAMPLES = 2**26


def checked_psf(psf: Any, dims: Sequence[Hashable], limit: int = MAX_SAMPLES) -> np.ndarray:
    """Float64, summing to 1, with an axis for each of `dims`. A lazy PSF is loaded here."""
    psf = psf if isinstance(psf, xr.DataArray) else xr.DataArray(psf)
    check_values(psf, "the PSF")
    if psf.size > limit:
        raise ValueError(f"the PSF has {psf.size} samples, and the limit is {limit}; crop it")
    if psf.ndim > len(dims):
        psf = psf.squeeze()
    if psf.ndim != len(dims):
        raise ValueError(
            f"the PSF has {psf.ndim} dimensions, shape {psf.shape}, but {len(dims)} are "
            f"transformed, {tuple(dims)}; give a PSF of that rank, or other dims"
        )
    values = (
        (psf.transpose(*dims) if set(psf.dims) == set(dims) else psf).to_numpy().astype(np.float64)
    )
    if not np.isfinite(values).all():
        raise ValueError("the PSF must be finite, but has NaN or inf; set those samples to 0")
    if not values.sum() > 1e-6 * np.abs(values).sum():
        found = f"sums to {values.sum():.3g}" if values.any() else "is all zero"
        raise ValueError(f"the PSF {found}; it needs a positive sum")
    return values if abs(values.sum() - 1) < 1e-14 else values / values.sum()


def centred(psf: np.ndarray, recentre: bool) -> np.ndarray:
    """Padded to an odd size, about index n//2 or, with `recentre`, about its peak."""
    centre = tuple(n // 2 for n in psf.shape)
    if psf[centre] < psf.max() * (1 - 1e-6):
        peak = tuple(int(i) for i in np.unravel_index(psf.argmax(), psf.shape))
        if recentre:
            centre = peak
        else:
            _checks.warn(
                f"the PSF's peak is at {peak}, not at its centre {centre}, so the result will be "
                "shifted. To centre it on its peak, use recentre=True or --recentre."
            )
    return np.pad(
        psf, [(max(n - 1 - 2 * c, 0), max(2 * c + 1 - n, 0)) for c, n in zip(centre, psf.shape)]
    )
