"""From what the user gives as `psf` to a grid of kernels that are centred on the image's pixels."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.kernels.window import outer
from xwave.psf import mending, placing
from xwave.psf.grid import PsfGrid
from xwave.transforms.labels import Labels, check_values
from xwave.transforms.psf import MAX_SAMPLES, checked_kernel, checked_psf, padded_about

Widths = ArrayLike | Mapping[Hashable, float]
Psf = Widths

_OFF_CENTRE = 0.1  # samples: a measured PSF's centroid strays about this much by chance
_SYMMETRIC = 0.01  # of its peak: turning an axis round changes so little
_FWHM = math.sqrt(8 * math.log(2))


def sigmas(fwhm: Widths, dims: Sequence[Hashable], what: str) -> np.ndarray:
    """Along each of `dims`, of a Gaussian with one FWHM, or with one for each."""
    if isinstance(fwhm, Mapping):
        if set(fwhm) != set(dims):
            raise ValueError(f"{what} needs a FWHM for each of {tuple(dims)}, got {dict(fwhm)}")
        fwhm = [fwhm[dim] for dim in dims]
    values = _checks.numbers(f"{what}'s FWHM", fwhm, positive=True)
    if len(values) not in (1, len(dims)):
        raise ValueError(f"{what} needs one FWHM, or one for each of {tuple(dims)}, got {values}")
    return np.broadcast_to(values, len(dims)) / _FWHM


def _are_widths(psf: Psf, ndim: int) -> bool:
    """In 1-D, a sequence is the PSF itself."""
    return isinstance(psf, Mapping) or np.shape(psf) in ((), (ndim,) * (ndim > 1))


def _gaussian(fwhm: Widths, dims: Sequence[Hashable]) -> np.ndarray:
    widths = sigmas(fwhm, dims, "psf")
    if np.prod(10 * widths + 1) > MAX_SAMPLES:
        raise ValueError(f"a PSF of FWHM {fwhm!r} would have over {MAX_SAMPLES} samples")
    reaches = np.ceil(5 * widths)
    kernel = outer(np.exp(-((np.arange(-n, n + 1) / s) ** 2) / 2) for n, s in zip(reaches, widths))
    return kernel / kernel.sum()


def _with_names(psf: xr.DataArray, labels: Labels) -> xr.DataArray:
    """With its own axes called `psf_` and the image's, and any others called as the image's."""
    check_values(psf, "the PSF")
    dims, own = labels.dims, [f"psf_{dim}" for dim in labels.dims]
    for names in (own, ["psf_z", "psf_y", "psf_x"][-len(dims) :]):
        if set(names) <= set(psf.dims):
            psf = psf.rename({old: new for old, new in zip(names, own) if old != new})
            strange = [dim for dim in psf.dims if dim not in (*own, *labels.order)]
            if any(psf.sizes[dim] > 1 for dim in strange):
                raise ValueError(f"the PSF has the dims {strange}, which the image lacks")
            return psf.squeeze(strange, drop=True)
    if sum(n > 1 for n in psf.shape) > len(dims) and psf.ndim == 2 * len(dims):
        return xr.DataArray(psf.data, dims=[*dims, *own])
    psf = psf.squeeze() if psf.ndim > len(dims) else psf
    if psf.ndim != len(dims):
        raise ValueError(
            f"the PSF has {psf.ndim} dimensions, shape {psf.shape}, but {len(dims)} are "
            f"transformed, {dims}; give one of that rank, or name more of {labels.order} as dims "
            f"(--dims for the command). A grid of PSFs has some of the image's dims, and then {own}"
        )
    psf = psf.transpose(*dims) if set(psf.dims) == set(dims) else psf
    return psf.drop_vars(own, errors="ignore").rename(dict(zip(psf.dims, own)))


def _of_batch(psf: xr.DataArray, image: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """With a PSF for each of the image's elements along `dim`, in its order."""
    if dim in psf.indexes and dim in image.indexes:
        if (at := psf.indexes[dim].get_indexer(image.indexes[dim])).min() < 0:
            raise ValueError(f"the PSF has no {dim} {image.indexes[dim][at < 0].tolist()}")
        return psf.isel({dim: at})
    if psf.sizes[dim] != image.sizes[dim]:
        raise ValueError(
            f"the PSF has {psf.sizes[dim]} along {dim!r}, but the image has {image.sizes[dim]}"
        )
    return psf


def _without_pedestals(kernels: np.ndarray) -> np.ndarray:
    levels = np.array([mending.pedestal(kernel) for kernel in kernels])
    if levels.any():
        _checks.warn(
            f"the PSF sits on a level of {levels[np.abs(levels).argmax()]:.3g}, as a camera's "
            "offset or the sky would give, so that has been subtracted. To choose the level, "
            "subtract it yourself."
        )
    return kernels - levels.reshape(-1, *[1] * (kernels.ndim - 1))


def _on_pixels(kernels: np.ndarray, ratios: Sequence[float]) -> np.ndarray:
    if all(ratio == 1 for ratio in ratios):
        return kernels
    if kernels.size / np.abs(np.prod(ratios)) > MAX_SAMPLES:
        raise ValueError(f"on the image's pixels the PSF would have over {MAX_SAMPLES} samples")
    new = np.stack([mending.resampled(kernel, ratios) for kernel in kernels])
    if new.shape != kernels.shape or np.abs(new - kernels).max() > _SYMMETRIC * kernels.max():
        _checks.warn(
            f"by their coordinates, the image's pixels are {np.round(ratios, 3).tolist()} times "
            "the PSF's, so it has been resampled. If they are in fact alike, give psf.values."
        )
    return new


def _warn_if_off_centre(kernels: Sequence[np.ndarray]) -> None:
    centre = tuple(n // 2 for n in kernels[0].shape)
    worst = max(kernels, key=lambda kernel: np.abs(mending.centroid(kernel) - centre).max())
    if np.abs((centroid := mending.centroid(worst)) - centre).max() > _OFF_CENTRE:
        peak = tuple(int(i) for i in np.unravel_index(worst.argmax(), worst.shape))
        _checks.warn(
            f"the PSF's peak is at {peak} and its centroid at {tuple(centroid.round(2).tolist())}, "
            f"not at its centre {centre}, so the result will be shifted. To centre it, use "
            "recentre=True or --recentre."
        )


def _recentred(kernel: np.ndarray) -> np.ndarray:
    nearest = np.rint(centre := mending.centre(kernel))
    return mending.shifted(padded_about(kernel, nearest.astype(int).tolist()), nearest - centre)


def _centred(kernels: Sequence[np.ndarray], recentre: bool) -> np.ndarray:
    """All of one odd size, about index n//2 or, with `recentre`, about their centroids."""
    if recentre:
        kernels = [_recentred(kernel) for kernel in kernels]
    else:
        _warn_if_off_centre(kernels)
        kernels = [padded_about(own, [n // 2 for n in own.shape]) for own in kernels]
    size = np.max([own.shape for own in kernels], axis=0)
    return np.stack([np.pad(own / own.sum(), (size - own.shape)[:, None] // 2) for own in kernels])


def psf_grid(psf: Psf, image: xr.DataArray, labels: Labels, recentre: bool) -> PsfGrid:
    """Checked and mended. A lazy PSF is loaded here."""
    dims, own = labels.dims, [f"psf_{dim}" for dim in labels.dims]
    if _are_widths(psf, len(dims)):
        return PsfGrid.of_one(_gaussian(psf, dims))
    psf = _with_names(psf if isinstance(psf, xr.DataArray) else xr.DataArray(psf), labels)
    for dim in (dim for dim in labels.batch if dim in psf.dims):
        psf = _of_batch(psf, image, dim)
    psf = psf.drop_vars([dim for dim in labels.order if dim not in psf.dims], errors="ignore")
    psf = psf.expand_dims([dim for dim in labels.order if dim not in psf.dims])
    positions = []
    for dim in dims:
        places = placing.positions(image, psf, dim)
        psf = psf.isel({dim: np.argsort(places)})
        positions.append(np.sort(places))

    values = checked_kernel(psf, [*labels.batch, *dims, *own], "the PSF")
    kernels = _without_pedestals(values.reshape(-1, *values.shape[-len(dims) :]))
    kernels = _on_pixels(kernels, placing.pixel_ratios(image, psf, dims, own))
    sets = np.arange(math.prod(batch := values.shape[: len(labels.batch)])).reshape(batch)
    if sets.size > 1:
        sets = np.broadcast_to(sets, [image.sizes[dim] for dim in labels.batch])
    centred = _centred([checked_psf(kernel, dims) for kernel in kernels], recentre)
    return PsfGrid(centred, tuple(positions), sets.ravel())
