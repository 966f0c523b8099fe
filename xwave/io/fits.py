"""FITS images, read and written by windows."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xwave import _wcs
from xwave._extras import require
from xwave.chunked.run import Place, Sink, store
from xwave.io.arrays import FileArray, RawArray, default_dims
from xwave.io.location import Location

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_RECORD = 2880
# True of the stored bytes or of the old values, and not of any result.
_STALE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|"
    r"DATAM(IN|AX)|EXTNAME|EXTVER|INHERIT|WCSAXES|BUNIT"
)


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    fits = require("astropy.io.fits", "fits")
    with location.open() as file, fits.open(file, do_not_scale_image_data=True) as hdus:
        yield hdus


@dataclass
class _Tiles(FileArray):
    hdu: int

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        with _opened(self.location) as hdus:
            section = hdus[self.hdu].section
            if len(window) == 1:
                return section[window]
            bands = [
                section[(*window[:-2], band, window[-1])].copy() for band in self.bands(window[-2])
            ]
        return np.concatenate(bands, axis=-2)


@dataclass
class _Scaled(FileArray):
    stored: FileArray
    scale: float
    zero: float
    blank: int | None

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        raw = self.stored.read(window)
        if self.dtype.kind != "f":  # BZERO only flips the sign bit
            return (raw ^ (1 << 7 if raw.dtype.kind == "u" else np.iinfo(raw.dtype).min)).view(
                self.dtype
            )
        values = (raw * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values


def _physical(stored: FileArray, header: Any) -> FileArray:
    scale, zero, bits = header.get("BSCALE", 1), header.get("BZERO", 0), header["BITPIX"]
    blank = header.get("BLANK") if bits > 0 else None
    if (scale, zero, blank) == (1, 0, None):
        return stored
    dtype = np.result_type(stored.dtype, np.float32)
    if bits > 0 and (scale, zero, blank) == (1, -128 if bits == 8 else 2 ** (bits - 1), None):
        dtype = np.dtype("i1" if bits == 8 else f"u{bits // 8}")
    return _Scaled(stored.location, stored.shape, dtype, stored, scale, zero, blank)


def _find(hdus: Any, wanted: str | int | None) -> int:
    def is_image(hdu: Any) -> bool:
        return bool(
            getattr(hdu, "is_image", False) and getattr(hdu, "shape", ()) and all(hdu.shape)
        )

    for index, hdu in enumerate(hdus):
        names = (str(index), hdu.name.upper(), f"{hdu.name},{hdu.ver}".upper())
        if is_image(hdu) and (wanted is None or str(wanted).upper() in names):
            return index
    listed = ", ".join(
        f"{i} {h.name!r} ({'image' if is_image(h) else 'no image'})" for i, h in enumerate(hdus)
    )
    raise ValueError(
        f"it has no image HDU{'' if wanted is None else f' {wanted!r}'}; its HDUs are {listed}"
    )


def _text(header: Any) -> str:
    cards = []
    for card in header.cards:
        try:
            card.verify("silentfix+exception")
            cards.append(card.image)
        except Exception:  # one broken card must not cost the image
            warnings.warn(
                f"left out the FITS card {card.keyword!r}, which is beyond repair", stacklevel=2
            )
    return "".join(cards)


def read(location: Location, variable: str | int | None) -> xr.DataArray:
    with location.open() as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    with _opened(location) as hdus:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "File may have been truncated")  # refused below
            index = _find(hdus, variable)
        hdu, place = hdus[index], hdus[index].fileinfo()
        header, shape = hdu.header.copy(), tuple(map(int, hdu.shape))
        on_disk = np.dtype(_TYPES[header["BITPIX"]])
        dtype = on_disk.newbyteorder("=")
        if hasattr(hdu, "tile_shape"):
            stored: FileArray = _Tiles(location, shape, dtype, index)
            native = hdu.tile_shape
            if not gzipped and place["datLoc"] + place["datSpan"] - _RECORD >= location.fs.size(
                location.path
            ):
                raise OSError("it is truncated: its compressed tiles end early")
        else:
            stored = RawArray(location, shape, dtype, place["datLoc"], on_disk, gzipped)
            native = stored.native
        name = hdu.name if index and hdu.name else None
    attrs = {_wcs.HEADER: _text(header)}
    header = _wcs.original(xr.DataArray(attrs=attrs))
    if isinstance(header.get("BUNIT"), str):
        attrs["units"] = header["BUNIT"]
    dims, coords = default_dims(shape), {}
    for i, n in enumerate(shape):
        axis = len(shape) - i
        kind = re.match(r"[a-z]*", str(header.get(f"CTYPE{axis}", "")).lower())[0]  # type: ignore[index]
        if dims[i] not in ("y", "x") and kind not in ("", "scale", *dims):
            dims[i] = kind
        coords[dims[i]] = (dims[i], np.arange(n), {_wcs.AXIS: axis, "units": "pixel"})
    return xr.DataArray(_physical(stored, header).variable(dims, native, attrs), coords, name=name)


def printable(text: Any) -> str:
    """Text as a header can hold it: printable ASCII, with the rest escaped."""
    return re.sub(r"[^ -~]", lambda m: m[0].encode("unicode_escape").decode(), str(text))


def _in_file_order(image: xr.DataArray) -> xr.DataArray:
    """The axes where the header expects them, with new ones after the last."""
    axes = _wcs.pixel_axes(image) if _wcs.HEADER in image.attrs else {}
    if not axes:
        return image
    new = [dim for dim in image.dims if dim not in axes.values()]
    count = _wcs.original(image).get("NAXIS", 0)
    last = count if new else max(a for a, name in axes.items() if name in image.dims)
    order = [axes.get(axis, f"_{axis}") for axis in range(last, 0, -1)]
    return image.expand_dims([dim for dim in order if dim not in image.dims]).transpose(
        *new, *order
    )


def _header(
    image: xr.DataArray, ordered: xr.DataArray, on_disk: np.dtype, notes: list[str]
) -> bytes:
    fits = require("astropy.io.fits", "fits")
    bits = next(bits for bits, code in _TYPES.items() if np.dtype(code) == on_disk)
    header = fits.Header([("SIMPLE", True), ("BITPIX", bits), ("NAXIS", ordered.ndim)])
    header.extend((f"NAXIS{axis}", n) for axis, n in enumerate(ordered.shape[::-1], 1))
    old = _wcs.current(image)
    if (
        "CTYPE1" in old
        and (count := max(old.get("WCSAXES", 0), old.get("NAXIS", 0))) > ordered.ndim
    ):
        header["WCSAXES"] = count
    header.extend((card for card in old.cards if not _STALE.fullmatch(card.keyword)), bottom=True)
    for axis in range(old.get("NAXIS", 0) + 1, ordered.ndim + 1) if "CD1_1" in old else ():
        header.setdefault(f"CD{axis}_{axis}", 1.0)  # else the matrix is singular
    if "units" in image.attrs:
        header["BUNIT"] = printable(image.attrs["units"])
    for note in notes:
        header.add_history(printable(note))
    return header.tostring().encode("ascii")


def _write_block(
    path: str, offset: int, shape: tuple[int, ...], dtype: np.dtype, place: Place, block: np.ndarray
) -> None:
    block = np.ascontiguousarray(block, dtype)
    corners = np.meshgrid(
        *(np.arange(s.start, s.stop) for s in place[:-1]), [place[-1].start], indexing="ij"
    )
    starts = offset + np.ravel_multi_index(corners, shape).ravel() * dtype.itemsize  # type: ignore[arg-type]
    with open(path, "r+b") as file:
        for start, row in zip(starts.tolist(), block.reshape(starts.size, -1)):
            file.seek(start)
            file.write(row.data)


def write(image: xr.DataArray, path: str, notes: list[str], progress: bool | None) -> None:
    ordered = _in_file_order(image)
    fitting = (np.dtype(code) for code in _TYPES.values() if np.can_cast(image.dtype, code))
    on_disk = next(dtype for dtype in fitting if dtype.kind == "f" or image.dtype.kind != "f")
    header = _header(image, ordered, on_disk, notes)
    with open(path, "wb") as file:
        file.truncate(len(header) + -(-image.size * on_disk.itemsize // _RECORD) * _RECORD)
    store(
        [Sink(ordered.data, partial(_write_block, path, len(header), ordered.shape, on_disk))],
        "writing",
        progress,
    )
    with open(path, "r+b") as file:
        file.write(header)  # last, so that an unfinished file is no FITS file
