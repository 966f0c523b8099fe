"""A FITS header that follows its image.

The header is kept as text, as it was read. Each axis has a coordinate of the file's own pixel
numbers, marked with its FITS axis, from which the header of any cut can be worked out.
"""

import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xwave._extras import require

HEADER = "fits_header"
AXIS = "fits_axis"


def pixel_axes(image: xr.DataArray) -> dict[int, Hashable]:
    """The coordinate that each FITS axis, counted from 1, has become."""
    return {int(c.attrs[AXIS]): name for name, c in image.coords.items() if AXIS in c.attrs}


def original(image: xr.DataArray) -> Any:
    return require("astropy.io.fits", "fits").Header.fromstring(image.attrs.get(HEADER, ""))


def _resample(header: Any, axis: int, start: float, step: float) -> None:
    """Renumber `axis`, whose new pixel n, from 0, is the old pixel start + n · step."""
    found = (re.fullmatch(r"(?:CTYPE|CRPIX|CRVAL|CDELT)\d+([A-Z]?)", key) for key in header)
    for alt in sorted({match[1] for match in found if match}):
        header[f"CRPIX{axis}{alt}"] = (header.get(f"CRPIX{axis}{alt}", 0) - 1 - start) / step + 1
        if step == 1:
            continue
        matrix = [key for key in header if re.fullmatch(rf"(CD|PC)\d+_\d+{alt}", key)]
        if any(key.startswith("PC") for key in matrix):
            header.setdefault(f"PC{axis}_{axis}{alt}", 1.0)
        elif not matrix:
            header[f"CDELT{axis}{alt}"] = header.get(f"CDELT{axis}{alt}", 1) * step
        for key in [key for key in header if re.fullmatch(rf"(CD|PC)\d+_{axis}{alt}", key)]:
            header[key] *= step
    for key in header if axis <= 2 else ():
        if sip := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            header[key] *= step ** (int(sip[1 + axis]) - (sip[1] == "AB"[axis - 1]))


def current(image: xr.DataArray) -> Any:
    """The header, true to the pixels that `image` has now."""
    header, axes = original(image), pixel_axes(image)
    for axis in range(1, header.get("NAXIS", 0) + 1):
        pixels = np.atleast_1d(image[axes[axis]].to_numpy()) if axis in axes else np.array([np.nan])
        step = float(pixels[1] - pixels[0]) if pixels.size > 1 else 1.0
        if step and np.allclose(np.diff(pixels), step) and np.isfinite(pixels[0]):
            if (pixels[0], step) != (0, 1):
                _resample(header, axis, float(pixels[0]), step)
        elif axis <= 2 and f"CTYPE{axis}" in header:
            raise ValueError(
                f"the WCS cannot follow FITS axis {axis}: its pixel coordinate is gone or uneven. "
                f"Cut with slices, or drop the WCS with del da.attrs[{HEADER!r}]."
            )
        elif header.get(f"NAXIS{axis}") != 1:
            for key in [
                k for k in header if re.fullmatch(rf"C(TYPE|RPIX|RVAL|DELT|UNIT){axis}[A-Z]?", k)
            ]:
                del header[key]
    return header


def parse(header: Any) -> Any:
    module = require("astropy.wcs", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", module.FITSFixedWarning)
        # astropy takes distortions only on two axes.
        return module.WCS(header, naxis=2 if "A_ORDER" in header else None)


def wcs(image: xr.DataArray) -> Any:
    if HEADER not in image.attrs:
        raise ValueError(f"this array has no WCS: its attrs have no {HEADER!r}")
    header = current(image)
    for axis, name in pixel_axes(image).items():
        header[f"NAXIS{axis}"] = image[name].size
    return parse(header)
