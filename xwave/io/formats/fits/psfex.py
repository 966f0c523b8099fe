"""The models that PSFEx writes: a PSF that is a polynomial in the place on the image."""

import io
from typing import Any

import numpy as np
from scipy import ndimage

from xwave._extras import require
from xwave.io.location import Location

_NODES = 5  # along each axis: between them, a line follows a cubic closely
_FARTHEST = 0.75  # of the range of its stars, from their middle


def _fields(location: Location) -> dict[str, Any] | None:
    """PSFEx puts its numbers in the table's header, and some surveys put them in columns."""
    with require("astropy.io.fits", "fits").open(io.BytesIO(location.read())) as hdus:
        tables = [hdu for hdu in hdus if hasattr(hdu, "columns")]
        models = [t for t in tables if "PSF_MASK" in map(str.upper, t.columns.names)]
        if (count := sum(len(table.data) for table in models)) > 1:
            raise ValueError(f"{location} has {count} PSFEx models; save the one for this image")
        if not count:
            return None
        header, row = models[0].header, models[0].data[0]
        return dict(header) | {name.upper(): row[name] for name in models[0].columns.names}


def _terms(fields: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """(row, column, term), at the middles of equal parts of the image."""
    names = [str(fields[f"POLNAME{i + 1}"]).strip() for i in range(fields.get("POLNAXIS", 0))]
    if not names:
        return np.ones((1, 1, 1))
    axes = [name.replace("WIN", "") for name in names]
    if axes != ["X_IMAGE", "Y_IMAGE"] or fields["POLNGRP"] > 1:
        raise ValueError(f"it must be one polynomial in X_IMAGE and Y_IMAGE, but has {names}")
    x, y = (
        ((np.arange(_NODES) + 0.5) * size / _NODES + 0.5 - fields[f"POLZERO{i}"])
        / fields[f"POLSCAL{i}"]
        for i, size in ((1, shape[-1]), (2, shape[-2]))
    )
    if np.abs([x, y]).max() > _FARTHEST:
        raise ValueError("it was fitted to stars that do not cover this image")
    degree = fields["POLDEG1"]
    terms = [np.outer(y**j, x**i) for j in range(degree + 1) for i in range(degree + 1 - j)]
    return np.stack(terms, axis=-1)


def _on_pixels(plane: np.ndarray, step: float) -> np.ndarray:
    """Its samples lie `step` pixels apart, and each is already the light in a whole pixel."""
    reaches = (int((n - 1) // 2 * step) for n in plane.shape)
    along = (n // 2 + np.arange(-r, r + 1) / step for n, r in zip(plane.shape, reaches))
    return ndimage.map_coordinates(plane, np.meshgrid(*along, indexing="ij"), mode="nearest")


def grid(location: Location, shape: tuple[int, ...]) -> np.ndarray | None:
    """(row, column, y, x): PSFs over an image of that `shape`. None if the file has no model."""
    if location.read(0, 9) != b"SIMPLE  =" or not (fields := _fields(location)):
        return None
    basis = np.asarray(fields["PSF_MASK"], float)
    try:
        planes = [_on_pixels(p, fields["PSF_SAMP"]) for p in basis.reshape(-1, *basis.shape[-2:])]
        return np.tensordot(_terms(fields, shape), planes, 1)
    except (KeyError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"cannot use the PSFEx model {location}: {cause}") from None
