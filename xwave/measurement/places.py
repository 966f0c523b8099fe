"""Where a catalogue's rows lie on an image: by world coordinates if both have them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xwave._extras import require
from xwave.detection.catalogue.positions import is_longitude
from xwave.measurement import columns
from xwave.positions import geo, wcs

Pixels = dict[Hashable, np.ndarray]  # by dimension

_FRAMES = {("ra", "dec"): "icrs", ("glon", "glat"): "galactic"}
_ROUND_TRIP = 0.5  # px: a place that the WCS does not give back lies far off the image


def _angles(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray | None:
    longitude, latitude = (columns.named(table, name) for name in names)
    if longitude is None or latitude is None:
        return None
    found = np.array(
        [columns.degrees(longitude, names[0] == "ra"), columns.degrees(latitude, False)]
    )
    for name, values, most in zip(names, found, (360, 90)):
        if len(wrong := np.flatnonzero(np.isfinite(values) & (np.abs(values) > most))):
            row = wrong[0]
            raise ValueError(f"row {row + 1} of the catalogue has a {name} of {values[row]:g}°")
    return found


def _sky_angles(table: pd.DataFrame, names: tuple[str, str]) -> np.ndarray | None:
    """In the frame that has those `names`: as they are, or from the other usual frame."""
    if (found := _angles(table, names)) is not None or names not in _FRAMES:
        return found
    (others,) = set(_FRAMES) - {names}
    if (found := _angles(table, others)) is None:
        return None
    places = require("astropy.coordinates", "fits").SkyCoord(
        *found, unit="deg", frame=_FRAMES[others]
    )
    moved = places.transform_to(_FRAMES[names]).spherical
    return np.array([moved.lon.deg, moved.lat.deg])


def _by_wcs(table: pd.DataFrame, image: xr.DataArray, dims: Sequence[Hashable]) -> Pixels:
    if not wcs.has_sky(image) or not (whole := wcs.wcs(image)).has_celestial:
        return {}
    names, axes = wcs.pixel_axes(image), sorted([whole.wcs.lng, whole.wcs.lat])
    along = [image[names[axis + 1]].dims if axis + 1 in names else () for axis in axes]
    if not all(len(own) == 1 and own[0] in dims for own in along):
        return {}
    sky = whole.celestial
    longitude, latitude = (
        sky.wcs.ctype[i][:4].rstrip("-").lower() for i in (sky.wcs.lng, sky.wcs.lat)
    )
    if (angles := _sky_angles(table, (longitude, latitude))) is None:
        return {}
    known, pixels = np.isfinite(angles).all(axis=0), np.full(angles.shape, np.nan)
    if known.any():
        world = angles[:: -1 if sky.wcs.lng else 1, known]
        found = np.array(sky.all_world2pix(*world, 0, tolerance=1e-8, quiet=True))
        # A distortion diverges far from its frame, and may then land anywhere.
        there, back = (sky.wcs_world2pix(*own, 0) for own in (world, sky.all_pix2world(*found, 0)))
        pixels[:, known] = np.where(
            np.hypot(*np.subtract(there, back)) < _ROUND_TRIP, found, np.nan
        )
    return {own[0]: values for own, values in zip(along, pixels)}


def _inverted(name: Hashable, coordinate: xr.DataArray, values: np.ndarray) -> np.ndarray | None:
    """The fractional index of each value; NaN beyond the outer pixels."""
    own = coordinate.to_numpy().astype(float)
    own = np.unwrap(own, period=360) if is_longitude(name, coordinate) else own
    if len(own) < 2 or abs(np.sign(np.diff(own)).sum()) < len(own) - 1:
        return None
    own, index = np.r_[2 * own[0] - own[1], own, 2 * own[-1] - own[-2]], np.arange(-1, len(own) + 1)
    if is_longitude(name, coordinate):
        lowest = min(own[:2].mean(), own[-2:].mean())
        values = (values - lowest) % 360 + lowest
    order = np.argsort(own)
    return np.interp(values, own[order], index[order], np.nan, np.nan)


def _by_coordinates(table: pd.DataFrame, image: xr.DataArray, dims: Sequence[Hashable]) -> Pixels:
    found: Pixels = {}
    for name, own in image.coords.items():
        numbering = {wcs.AXIS, geo.AXIS} & set(own.attrs)
        if own.ndim != 1 or own.dims[0] not in dims or own.dtype.kind not in "iuf" or numbering:
            continue
        column = columns.named(table, f"world_{name}" if name in ("x", "y", "z") else str(name))
        index = None if column is None else _inverted(name, own, columns.numbers(column))
        if index is not None:
            found.setdefault(own.dims[0], index)
    return found


def own_pixels(table: pd.DataFrame, axis: str) -> np.ndarray | None:
    """The table's column for x, y or z, counted from 0."""
    if (column := columns.named(table, axis)) is not None:
        return columns.numbers(column)
    from_one = columns.named(table, f"{axis}_image")  # as Source Extractor has them
    return None if from_one is None else columns.numbers(from_one) - 1


def centres(table: pd.DataFrame, image: xr.DataArray, dims: Sequence[Hashable]) -> np.ndarray:
    """(row, axis): z, y and x in the image's pixels. In an image, z is 0."""
    world = _by_coordinates(table, image, dims) | _by_wcs(table, image, dims)
    found = np.zeros((len(table), 3))
    for axis, name, dim in zip((2, 1, 0), "xyz", reversed(dims)):
        if (values := world[dim] if dim in world else own_pixels(table, name)) is None:
            sky = "; nor does the image have a WCS for any ra and dec" * (not wcs.has_sky(image))
            raise ValueError(
                f"the catalogue has no column {name}, and none of world coordinates that the image "
                f"has too{sky}. Its columns are {[*map(str, table.columns)]}"
            )
        found[:, axis] = values
    return found
