"""Where sources lie in the world: by a WCS, by control points, or between coordinates."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.positions import geo, wcs

Pixels = Mapping[Hashable, np.ndarray]  # by dimension: each point's index, which may be fractional


def is_longitude(name: Hashable, coordinate: xr.DataArray) -> bool:
    units = str(coordinate.attrs.get("units", "degrees")).lower()
    named = re.search(r"(^|_)[egx]?(lon|long|longitudes?|ra)($|_)", str(name).lower())
    described = "longitude" in str(coordinate.attrs.get("standard_name"))
    east = re.fullmatch(r"degrees?_?e(ast)?", units)
    return bool(east or ((named or described) and units.startswith("deg")))


def _interpolated(name: Hashable, coordinate: xr.DataArray, pixels: Pixels) -> np.ndarray:
    """Linearly, and a longitude the short way round."""
    variable, count = coordinate.variable, len(next(iter(pixels.values())))
    if not variable.ndim or not count:
        return np.full(count, float(variable) if count else 0.0)
    low = {
        d: np.clip(np.floor(np.nan_to_num(pixels[d])), 0, max(n - 2, 0))
        for d, n in variable.sizes.items()
    }
    values, shares = [], []
    for corner in np.ndindex((2,) * variable.ndim):
        steps = dict(zip(variable.dims, corner))
        at = {
            d: np.minimum(low[d] + steps[d], n - 1).astype(int) for d, n in variable.sizes.items()
        }
        values.append(
            variable.isel({d: xr.Variable("source", i) for d, i in at.items()}).to_numpy()
        )
        fractions = {d: pixels[d] - low[d] for d in steps}
        shares.append(math.prod(fractions[d] if steps[d] else 1 - fractions[d] for d in steps))
    # A corner with no share may well have no value.
    corners, weights = np.array(values, float), np.array(shares)
    main = np.take_along_axis(corners, weights.argmax(axis=0)[None], axis=0)[0]
    offsets = np.where(weights == 0, 0, corners - main)
    if not is_longitude(name, coordinate):
        return main + (weights * offsets).sum(axis=0)
    turns = np.round(offsets / 360)
    result = main + (weights * (offsets - 360 * turns)).sum(axis=0)
    west = np.where((corners < 0).any(axis=0), -180, 0)
    return np.where(turns.any(axis=0), (result - west) % 360 + west, result)


def world_coordinates(
    image: xr.DataArray, dims: Sequence[Hashable], pixels: Pixels
) -> dict[str, np.ndarray]:
    """The columns for points that were found along `dims`."""
    numbering, plain = {}, {}
    for name, coordinate in image.coords.items():
        if coordinate.dtype.kind not in "iuf":
            continue
        if {wcs.AXIS, geo.AXIS} & set(coordinate.attrs):
            numbering[name] = _interpolated(name, coordinate, pixels)
        elif set(dims) & set(coordinate.dims):
            plain[str(name)] = _interpolated(name, coordinate, pixels)
    try:
        sky = wcs.world(image, numbering)
    except ValueError as error:
        _checks.warn(f"the catalogue has no world coordinates: {error}")
        sky = {}
    return sky | geo.world(image.coords, numbering) | plain
