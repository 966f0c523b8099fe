"""How a labelled PSF lies on an image: the size of its pixels, and the places of a grid's nodes."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy  # its parts load on first use, and scipy.interpolate takes long
import xarray as xr

from xwave import _checks
from xwave.positions import wcs

_SAME = 0.01  # by which two pixel sizes may differ
_MOST_RATIO = 20  # more is a mistake of units
_LENGTHS = {"nm": 1e-9, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "mm": 1e-3, "m": 1.0, "km": 1e3}
_LENGTHS |= {"nanometer": 1e-9, "micrometer": 1e-6, "micron": 1e-6, "millimeter": 1e-3}
_ANGLES = {"mas": 1e-3, "arcsec": 1.0, "arcmin": 60.0, "deg": 3600.0, "degree": 3600.0}


def _numbers(array: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    usable = dim in array.coords and array[dim].dtype.kind in "iuf"
    return array[dim].to_numpy().astype(float) if usable else None


def _counts_pixels(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "iu" and "units" not in coordinate.attrs


def _unit_ratio(ours: xr.DataArray, theirs: xr.DataArray) -> float:
    """A coordinate without units is taken to have the other's."""
    one, other = (str(each.attrs.get("units", "")) for each in (ours, theirs))
    if one == other or not (one and other):
        return 1
    for table in (_LENGTHS, _ANGLES):
        if one in table and other in table:
            return table[one] / table[other]
    raise ValueError(
        f"the PSF's {theirs.name!r} is in {other!r}, and the image's {ours.name!r} in {one!r}; "
        "convert it, or drop that coordinate if its pixels are the image's"
    )


def _by_coordinates(image: xr.DataArray, psf: xr.DataArray, dim: Hashable, own: Hashable) -> float:
    ours, theirs = _numbers(image, dim), _numbers(psf, own)
    if ours is None or theirs is None or min(len(ours), len(theirs)) < 2:
        return 1
    step, own_step = np.median(np.diff(ours)), np.median(np.diff(theirs))
    if (_counts_pixels(psf[own]) or "units" not in psf[own].attrs) and own_step == 1:
        # Mere pixel numbers. They show only whether the image has been strided.
        return float(abs(step)) if wcs.AXIS in image[dim].attrs else 1
    if _counts_pixels(image[dim]) and step == 1 and "units" in psf[own].attrs:
        return 1
    return float(step * _unit_ratio(image[dim], psf[own]) / own_step)


def _on_sky(array: xr.DataArray) -> float | None:
    """A pixel's side in degrees, if a FITS header gives it."""
    if not (wcs.has_sky(array) and (sky := wcs.wcs(array).celestial).naxis == 2):
        return None
    side = abs(np.linalg.det(sky.pixel_scale_matrix)) ** 0.5
    return None if side == 1 else float(side)  # 1 is wcslib's default


def pixel_ratios(
    image: xr.DataArray, psf: xr.DataArray, dims: Sequence[Hashable], own: Sequence[Hashable]
) -> list[float]:
    """Along each of `dims`: the image's pixel, over the PSF's along its `own`; 1 if unknown."""
    ratios = [_by_coordinates(image, psf, *pair) for pair in zip(dims, own)]
    if len(dims) > 1 and (theirs := _on_sky(psf)) and (ours := _on_sky(image)):
        ratios[-2:] = [ours / theirs] * 2
    if not all(1 / _MOST_RATIO < abs(ratio) < _MOST_RATIO for ratio in ratios):
        raise ValueError(
            f"by their coordinates, the image's pixels are {np.round(ratios, 4).tolist()} times "
            f"the PSF's along {list(dims)}; give both the same units, or give psf.values if its "
            "pixels are the image's"
        )
    return [np.sign(r) if abs(abs(r) - 1) < _SAME else r for r in ratios]


def even_positions(count: int, size: int) -> np.ndarray:
    """The middles of equal parts of an axis."""
    return (np.arange(count) + 0.5) * size / count - 0.5


def positions(image: xr.DataArray, psf: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Of a grid's nodes along `dim`, in the image's pixels."""
    size, nodes, ours = image.sizes[dim], _numbers(psf, dim), _numbers(image, dim)
    if nodes is None and dim in psf.coords:
        raise ValueError(f"the PSF's positions along {dim!r} must be numbers, got {psf[dim].dtype}")
    if nodes is None or len(nodes) == 1:
        return even_positions(psf.sizes[dim], size)
    if not np.isfinite(nodes).all() or len(set(nodes)) < len(nodes):
        raise ValueError(f"the PSF's positions along {dim!r} must be finite, and all differ")
    if ours is not None and size > 1:
        to_pixels = scipy.interpolate.interp1d(ours, np.arange(size), fill_value="extrapolate")
        nodes = to_pixels(nodes * (1 / _unit_ratio(image[dim], psf[dim])))
    spacing = np.ptp(nodes) / (len(nodes) - 1)
    if nodes.min() > size + spacing or nodes.max() < -spacing or spacing <= 1:
        _checks.warn(
            f"the PSFs lie at pixels {nodes.min():.6g} to {nodes.max():.6g} along {dim!r}, of "
            f"{size}. Their positions must be in the image's coordinates."
        )
    return nodes
