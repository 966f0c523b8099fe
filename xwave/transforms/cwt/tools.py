"""What only a continuous transform can do."""

from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from xwave.transforms.cwt.transform import Cwt
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.layout import pack_mask
from xwave.transforms.psf import checked_kernel, padded_about


def _cwt(planes: Decomposition, method: str) -> Cwt:
    if not isinstance(planes.transform, Cwt):
        raise ValueError(f"{method} needs the result of cwt, got that of {planes.transform.name}")
    return planes.transform


def skeleton(planes: Decomposition, modulus: bool) -> xr.DataArray:
    transform = _cwt(planes, "skeleton")
    maxima = [transform.maxima(plane, modulus) for plane in planes.details]
    mask = pack_mask(replace(planes, details=maxima), "skeleton")
    assert isinstance(mask, xr.DataArray)
    return mask


def convolve(planes: Decomposition, kernel: ArrayLike) -> xr.DataArray:
    """Eq. 26 of Starck & Bijaoui (1994): each plane is convolved with the kernel's own plane."""
    transform = _cwt(planes, "convolve")
    values = checked_kernel(kernel, transform.dims, "the kernel")
    values = padded_about(values, tuple(n // 2 for n in values.shape))
    details = dict(zip(planes.scales, planes.details))
    return planes.labels.image(transform.inverse(details, None, [1] * len(details), values))
