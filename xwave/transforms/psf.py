"""A user's PSF, checked and normalised."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave.transforms.gaps import masked
from xwave.transforms.labels import check_values

MAX_SAMPLES = 2**26


def checked_kernel(
    kernel: ArrayLike, dims: Sequence[Hashable], what: str, limit: int = MAX_SAMPLES
) -> np.ndarray:
    """Finite float64, with an axis for each of `dims`. A lazy kernel is loaded here."""
    kernel = kernel if isinstance(kernel, xr.DataArray) else xr.DataArray(kernel)
    check_values(kernel, what)
    if kernel.size > limit:
        raise ValueError(f"{what} has {kernel.size} samples, and the limit is {limit}; crop it")
    if kernel.ndim > len(dims):
        kernel = kernel.squeeze()
    if kernel.ndim != len(dims):
        raise ValueError(
            f"{what} has {kernel.ndim} dimensions, shape {kernel.shape}, but {len(dims)} are "
            f"transformed, {tuple(dims)}; give one of that rank, or other dims"
        )
    kernel = kernel.transpose(*dims) if set(kernel.dims) == set(dims) else kernel
    values = masked(kernel).to_numpy().astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, but has NaN or inf; set those samples to 0")
    return values


def checked_psf(psf: ArrayLike, dims: Sequence[Hashable], limit: int = MAX_SAMPLES) -> np.ndarray:
    """A `checked_kernel` that sums to 1."""
    values = checked_kernel(psf, dims, "the PSF", limit)
    if not values.sum() > 1e-6 * np.abs(values).sum():
        found = f"sums to {values.sum():.3g}" if values.any() else "is all zero"
        raise ValueError(f"the PSF {found}; it needs a positive sum")
    return values if abs(values.sum() - 1) < 1e-14 else values / values.sum()


def padded_about(kernel: np.ndarray, centre: Sequence[int]) -> np.ndarray:
    """Of odd size, with `centre` in the middle."""
    extra = [n - 1 - 2 * c for c, n in zip(centre, kernel.shape)]
    return np.pad(kernel, [(max(e, 0), max(-e, 0)) for e in extra])
