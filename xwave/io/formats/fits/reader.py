"""FITS images and table columns, read by windows."""

from __future__ import annotations

import base64
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xwave import _checks
from xwave._extras import require
from xwave.io.arrays import FileArray, RawArray, bands, default_dims
from xwave.io.streams import Stream
from xwave.kernels.grid import Place
from xwave.positions import wcs

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

HDU = Any  # astropy's have no public base class

TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
RECORD = 2880
# True of the stored bytes or of one HDU's values: neither inherited nor passed on to a result.
STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|"
    r"DATAM(IN|AX)|EXTNAME|EXTVER|INHERIT"
)
_TIMES = re.compile(r"TIME|[BHM]?JD(_?(TDB|UTC|TT))?|BMJD|BTJD|BKJD")
_MASKS = re.compile(r"(.*[_.])?(MASK|DQ|BPM|FLAGS?|QUALITY)")
_TILES_AT_ONCE = 2**21  # bytes a request: astropy reads tile by tile, and each may be one row
_SMALL = 2**20  # bytes: behind an image as small as this, a table is worth looking for


@contextmanager
def _opened(stream: Stream, **options: int) -> Iterator[HDUList]:
    fits = require("astropy.io.fits", "fits")
    with stream.open(**options) as file, fits.open(file, do_not_scale_image_data=True) as hdus:
        yield hdus


@dataclass
class _Tiles(FileArray):
    stream: Stream
    hdu: int

    def read(self, window: Place) -> np.ndarray:
        with _opened(self.stream, buffer=_TILES_AT_ONCE) as hdus:
            section = hdus[self.hdu].section
            if len(window) == 1:
                return section[window]
            parts = [
                section[(*window[:-2], band, window[-1])].copy()
                for band in bands(window[-2], self.shape[-1] * self.dtype.itemsize)
            ]
        return np.concatenate(parts, axis=-2)


@dataclass
class _Scaled(FileArray):
    stored: FileArray
    scale: float
    zero: float
    blank: int | None

    def read(self, window: Place) -> np.ndarray:
        raw = self.stored.read(window)
        if self.dtype.kind != "f":  # BZERO only flips the sign bit
            sign = 1 << 7 if raw.dtype.kind == "u" else np.iinfo(raw.dtype).min
            return (raw ^ sign).view(self.dtype)
        if (self.scale, self.zero, raw.dtype.itemsize) == (1, 2**63, 8):  # floats would cancel
            values = (raw ^ np.iinfo(np.int64).min).view(np.uint64).astype(self.dtype)
        else:
            values = (raw * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values


def _physical(stored: FileArray, scale: float, zero: float, blank: int | None) -> FileArray:
    whole, size = stored.dtype.kind in "iu", stored.dtype.itemsize
    blank = blank if whole and isinstance(blank, int) else None
    if (scale, zero, blank) == (1, 0, None):
        return stored
    dtype = np.result_type(stored.dtype, np.float32)
    if whole and (scale, zero, blank) == (1, -128 if size == 1 else 2 ** (8 * size - 1), None):
        dtype = np.dtype("i1" if size == 1 else f"u{size}")
    return _Scaled(stored.location, stored.shape, dtype, stored, scale, zero, blank)


def _is_image(hdu: HDU) -> bool:
    return bool(getattr(hdu, "is_image", False) and getattr(hdu, "shape", ()) and all(hdu.shape))


def _is_table(hdu: HDU) -> bool:
    return not getattr(hdu, "is_image", False) and hdu.header.get("TFIELDS", 0) > 0


def _goes_by(name: str, index: int, hdu: HDU) -> bool:
    return name.upper() in (str(index), hdu.name.upper(), f"{hdu.name},{hdu.ver}".upper())


def _how_to_open(index: int, table: HDU) -> str:
    names = ", ".join(table.columns.names)
    return f'open a column with variable="{table.name or index}/COLUMN", from {names}'


def _find_image(hdus: HDUList, wanted: str | None) -> int | None:
    found = (
        index
        for index, hdu in enumerate(hdus)
        if _is_image(hdu) and (wanted is None or _goes_by(wanted, index, hdu))
    )
    return next(found, None)


def _no_image(stream: Stream, hdus: HDUList, wanted: str | int | None) -> Exception:
    last = hdus[-1].fileinfo()
    end = last["datLoc"] + last["datSpan"]
    if stream.read(end, 8).strip(b"\0") or not stream.read(max(end - RECORD, 0), 1):
        return OSError(f"it is truncated or damaged after HDU {len(hdus) - 1}")
    kinds = ["image" if _is_image(h) else "table" if _is_table(h) else "no image" for h in hdus]
    listed = ", ".join(f"{i} {hdu.name!r} ({kinds[i]})" for i, hdu in enumerate(hdus))
    advice = "".join(f"; {_how_to_open(i, h)}" for i, h in enumerate(hdus) if _is_table(h))
    return ValueError(
        f"it has no image HDU{'' if wanted is None else f' {wanted!r}'}; "
        f"its HDUs are {listed}{advice}"
    )


def _warn_of_tables(hdus: HDUList, chosen: int) -> None:
    """A light curve's only image is its aperture mask."""
    image = hdus[chosen]
    size = math.prod(image.shape) * abs(image.header["BITPIX"]) // 8
    for index, hdu in enumerate(hdus):
        if _is_table(hdu) and hdu.size > size and hdu.name not in wcs.tables_used(image.header):
            _checks.warn(
                f"opened the image {image.name!r}, of shape {image.shape}, but the table "
                f"{hdu.name!r} is larger. If that is the data, {_how_to_open(index, hdu)}."
            )
        if index >= chosen and size > _SMALL:
            return


def _mask_beside(hdus: HDUList, chosen: int) -> str | None:
    """The name of an extension soon after the image that flags its bad pixels."""
    for hdu in itertools.islice(hdus, chosen + 1, chosen + 4):
        if _MASKS.fullmatch(hdu.name) and getattr(hdu, "shape", None) == hdus[chosen].shape:
            return hdu.name if hdu.ver == 1 else f"{hdu.name},{hdu.ver}"
    return None


def _whole_header(hdus: HDUList, index: int) -> Header:
    """With the primary header's cards, if it says INHERIT."""
    header = hdus[index].header.copy()
    for card in hdus[0].header.cards if index and header.get("INHERIT") is True else ():
        commentary = card.keyword in ("", "COMMENT", "HISTORY")
        if not (commentary or card.keyword in header or STRUCTURAL.fullmatch(card.keyword)):
            header.append(card)
    return header


def _text(header: Header) -> str:
    cards = []
    for card in header.cards:
        try:
            card.verify("silentfix+exception")
            cards.append(card.image)
        except Exception:  # one broken card must not cost the image
            _checks.warn(f"left out the FITS card {card.keyword!r}, which is beyond repair")
    return "".join(cards)


def _wcs_tables(hdus: HDUList, header: Header) -> dict[str, str]:
    names = wcs.tables_used(header)
    if not (tables := [hdu.copy() for hdu in (hdus if names else ()) if hdu.name in names]):
        return {}
    return {wcs.TABLES: base64.b64encode(wcs.as_file(tables)).decode()}


def _image(stream: Stream, hdus: HDUList, index: int) -> xr.DataArray:
    hdu, place = hdus[index], hdus[index].fileinfo()
    shape, on_disk = tuple(map(int, hdu.shape)), np.dtype(TYPES[hdu.header["BITPIX"]])
    attrs = {wcs.HEADER: _text(_whole_header(hdus, index))}
    header = require("astropy.io.fits", "fits").Header.fromstring(attrs[wcs.HEADER])
    stored: FileArray
    if hasattr(hdu, "tile_shape"):
        table = header.fromstring(stream.read(place["hdrLoc"], place["datLoc"] - place["hdrLoc"]))
        size = table["NAXIS1"] * table["NAXIS2"] + table["PCOUNT"]
        stream.require(place["datLoc"] + size, "its compressed image")
        stored = _Tiles(stream.location, shape, on_disk.newbyteorder("="), stream, index)
        native = hdu.tile_shape
    else:
        stored = RawArray.of(stream, shape, place["datLoc"], on_disk)
        native = stored.native
    attrs |= _wcs_tables(hdus, header)
    if isinstance(header.get("BUNIT"), str):
        attrs["units"] = header["BUNIT"]
    dims, coords = default_dims(shape), {}
    for i, n in enumerate(shape):
        axis = len(shape) - i
        kind = re.split(r"[^a-z]", str(header.get(f"CTYPE{axis}", "")).lower())[0]
        if dims[i] not in ("y", "x") and kind not in ("", "scale", *dims):
            dims[i] = kind
        coords[dims[i]] = (dims[i], np.arange(n), {wcs.AXIS: axis, "units": "pixel"})
    values = _physical(stored, header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK"))
    name = hdu.name if index and hdu.name else None
    return xr.DataArray(values.variable(dims, native, attrs), coords, name=name)


def _column(stream: Stream, table: HDU, name: str, rows: str) -> xr.Variable:
    """Along the dimension `rows`, and then those of its cells, if they are arrays."""
    column, header = table.columns[name], table.header
    attrs = {"units": column.unit} if column.unit else {}
    if header["XTENSION"] == "TABLE":  # text, which must be parsed
        if table.data[name].dtype.kind not in "iuf":
            raise ValueError(f"its column {name!r} holds no numbers")
        return xr.Variable(rows, np.array(table.data[name]), attrs)
    if column.format.format not in "BIJKED":
        raise ValueError(f"its column {name!r} holds no real numbers of a fixed count")
    cell, offset = table.columns.dtype.fields[column.name]
    shape, start = (header["NAXIS2"], *cell.shape), table.fileinfo()["datLoc"] + offset
    raw = RawArray.of(stream, shape, start, cell.base.newbyteorder(">"), header["NAXIS1"])
    values = _physical(raw, column.bscale or 1, column.bzero or 0, column.null)
    return values.variable([rows, *default_dims(cell.shape)], attrs=attrs)


def _series(stream: Stream, hdus: HDUList, wanted: str) -> xr.DataArray | None:
    """The column "HDU/COLUMN", with the table's times as its coordinate."""
    owner, _, name = wanted.rpartition("/")
    found = ((i, h) for i, h in enumerate(hdus) if _is_table(h) and _goes_by(owner, i, h))
    index, table = next(found, (0, None))
    if table is None:
        return None
    names = {each.upper(): each for each in table.columns.names}
    if name.upper() not in names:
        raise ValueError(f"it has no column {name!r}; {_how_to_open(index, table)}")
    coords = {}
    clocks = sorted(filter(_TIMES.fullmatch, names), key=lambda each: each != "TIME")
    if clocks and clocks[0] != name.upper():
        with suppress(ValueError):  # dates as text
            if (times := _column(stream, table, names[clocks[0]], "time")).ndim == 1:
                coords["time"] = times.load()
    values = _column(stream, table, names[name.upper()], "time" if coords else "row")
    return xr.DataArray(values, coords, name=names[name.upper()])


def _up_to_data(stream: Stream) -> Stream:
    """Only the header of a lone image: astropy would unpack all the data, to look behind it."""
    with stream.open() as file:
        header = require("astropy.io.fits", "fits").Header.fromfile(file)
        lone = header.get("NAXIS1") and not header.get("EXTEND") and not wcs.tables_used(header)
        return replace(stream, size=file.tell()) if lone else stream


def read(stream: Stream, variable: str | int | None) -> xr.DataArray:
    wanted = None if variable is None else str(variable)
    costly = stream.size is None and wanted is None
    with warnings.catch_warnings():
        # What matters of these is refused here, with its cause.
        warnings.filterwarnings("ignore", "File may have been truncated|Error validating header")
        with _opened(_up_to_data(stream) if costly else stream) as hdus:
            if (index := _find_image(hdus, wanted)) is not None:
                image = _image(stream, hdus, index)
                if stream.size is not None and not _MASKS.fullmatch(hdus[index].name):
                    image.encoding["mask"] = _mask_beside(hdus, index)
                if wanted is None:
                    _warn_of_tables(hdus, index)
                return image
            if wanted and "/" in wanted and (series := _series(stream, hdus, wanted)) is not None:
                return series
            raise _no_image(stream, hdus, variable)
