"""One image to a FITS file, with a WCS that is true to its pixels."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xwave import _checks
from xwave._extras import require
from xwave.io.formats.fits.reader import RECORD, STRUCTURAL, TYPES
from xwave.io.writing.raw import RawFile
from xwave.positions import geo, wcs

if TYPE_CHECKING:
    from astropy.io.fits import Header

_SIGN = 2**63


def printable(text: object) -> str:
    """Text as a header can hold it: printable ASCII, with the rest escaped."""
    return re.sub(r"[^ -~]", lambda m: m[0].encode("unicode_escape").decode(), str(text))


def unit_for_fits(text: str, as_read: object = None) -> str:
    """A unit that is spelt out, as pint does, in the symbols of FITS; any other as it is."""
    units = require("astropy.units", "fits")
    if text == as_read or not isinstance(
        units.Unit(text, format="fits", parse_strict="silent"), units.UnrecognizedUnit
    ):
        return text
    known = {name.lower(): name for name in units.get_current_unit_registry().registry}
    spelt = re.sub(r"\w{4,}", lambda word: known.get(word[0], word[0]), text)
    try:
        return units.Unit(spelt).to_string("fits")
    except ValueError:
        return text


def _in_file_order(image: xr.DataArray) -> xr.DataArray:
    """The axes where the header expects them, with new ones after the last."""
    named = wcs.pixel_axes(image) if wcs.HEADER in image.attrs else {}
    axes = {axis: image[name].dims[0] for axis, name in named.items() if image[name].ndim == 1}
    if not axes:
        return image
    if len(set(axes.values())) < len(axes):
        raise ValueError(
            "the WCS cannot follow pixels that were picked one by one. "
            f"Cut with slices, or drop the WCS with del da.attrs[{wcs.HEADER!r}]."
        )
    new = [dim for dim in image.dims if dim not in axes.values()]
    last = wcs.original(image).header.get("NAXIS", 0) if new else max(axes)
    order = [axes.get(axis, f"_{axis}") for axis in range(last, 0, -1)]
    whole = image.expand_dims([dim for dim in order if dim not in image.dims])
    return whole.transpose(*new, *order)


def _stored_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "u" and dtype.itemsize == 8:  # with its sign bit flipped, by BZERO
        return np.dtype(">i8")
    fitting = (np.dtype(code) for code in TYPES.values() if np.can_cast(dtype, code))
    return next(each for each in fitting if each.kind == "f" or dtype.kind != "f")


def _header(image: xr.DataArray, old: wcs.Description, zero: int, notes: list[str]) -> Header:
    on_disk, cards = _stored_type(image.dtype), old.header
    bits = next(bits for bits, code in TYPES.items() if np.dtype(code) == on_disk)
    header = require("astropy.io.fits", "fits").Header(
        [("SIMPLE", True), ("BITPIX", bits), ("NAXIS", image.ndim)]
    )
    header.extend((f"NAXIS{axis}", n) for axis, n in enumerate(image.shape[::-1], 1))
    if old.tables:
        header["EXTEND"] = True
    if zero:
        header.update(BSCALE=1, BZERO=zero)
    if bits > 0 and "_FillValue" in image.attrs:
        header["BLANK"] = int(image.attrs["_FillValue"]) - zero
    count = max(cards.get("WCSAXES", 0), cards.get("NAXIS", 0))
    if "CTYPE1" in cards and count > image.ndim:
        header["WCSAXES"] = count
    stale = re.compile(f"{STRUCTURAL.pattern}|WCSAXES|BUNIT")
    header.extend((card for card in cards.cards if not stale.fullmatch(card.keyword)), bottom=True)
    for axis in range(cards.get("NAXIS", 0) + 1, image.ndim + 1) if "CD1_1" in cards else ():
        header.setdefault(f"CD{axis}_{axis}", 1.0)  # else the matrix is singular
    if "units" in image.attrs:
        header["BUNIT"] = printable(unit_for_fits(str(image.attrs["units"]), cards.get("BUNIT")))
    for note in notes:
        header.add_history(printable(note))
    return header


def write(image: xr.DataArray, path: str, notes: list[str], progress: bool | None) -> None:
    if geo.grid_mapping(image.coords):
        _checks.warn("FITS does not keep a CRS or a place on the ground; GeoTIFF and zarr do")
    described, ordered = wcs.current(image), _in_file_order(image)
    described = wcs.on_axes(described, ordered.ndim)
    zero = _SIGN if image.dtype.kind == "u" and image.dtype.itemsize == 8 else 0
    header = _header(ordered, described, zero, notes).tostring().encode("ascii")
    array = ordered.data[None] if ordered.ndim == 1 else ordered.data
    array = (array ^ np.uint64(_SIGN)).astype(np.int64) if zero else array
    pixels = RawFile(path, len(header), array.shape, array.shape[-2:], _stored_type(image.dtype))
    with open(path, "wb") as file:
        file.truncate(end := -(-pixels.end // RECORD) * RECORD)
        file.seek(end)
        file.write(wcs.as_file(described.tables)[RECORD:])
    pixels.fill(array, progress)
    with open(path, "r+b") as file:
        file.write(header)  # last, so that an unfinished file is no FITS file
