"""What a format could not keep. The new file is opened again, so no writer need list it."""

import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.io.opening import open_dataarray
from xwave.positions import geo, wcs


def _says_something(name: Hashable, coordinate: xr.DataArray) -> bool:
    """Pixel numbers do not. What is known of a WCS, a CRS or the scales is told in other ways."""
    told = {wcs.AXIS, geo.AXIS} & {*coordinate.attrs} or name in geo.POSITIONS
    if told or not coordinate.ndim or "scale" in coordinate.dims:
        return False
    if coordinate.ndim > 1 or coordinate.dtype.kind not in "iu":
        return True
    counted = np.array_equal(coordinate, coordinate.item(0) + np.arange(coordinate.size))
    return not (counted and coordinate.item(0) in (0, 1))


def _equal(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    if ours.ndim > 1 or ours.shape != np.atleast_1d(theirs.variable).shape:
        return False
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return np.array_equal(ours.astype(str), theirs.astype(str))
    step = np.ptp(ours.to_numpy().astype(float)) / ours.size
    return np.allclose(ours, theirs, rtol=1e-7, atol=0.03 * step)


def warn_of_lost_labels(image: xr.DataArray, path: str, kind: str) -> None:
    labels = {name: own for name, own in image.coords.items() if _says_something(name, own)}
    if not labels:
        return
    with warnings.catch_warnings(action="ignore"):
        kept = [own for own in open_dataarray(path, chunks=None).coords.values() if own.ndim == 1]
    if lost := [name for name, own in labels.items() if not any(_equal(own, k) for k in kept)]:
        _checks.warn(f"{kind} does not keep the coordinates {lost} as they are; zarr and netCDF do")
