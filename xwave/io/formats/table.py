"""Which format a file is in. This goes by content, so that any suffix will do."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xwave.io.arrays import RawArray, default_dims
from xwave.io.formats import pictures
from xwave.io.formats.fits import reader as fits_reader
from xwave.io.formats.netcdf import reader as netcdf
from xwave.io.formats.tiff import reader as tiff_reader
from xwave.io.streams import COMPRESSIONS, Stream


def _read_npy(stream: Stream, variable: str | int | None) -> xr.DataArray:
    if variable is not None:
        raise ValueError(f"it is a single array, with no variable {variable!r}")
    with stream.open() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds {dtype} values, not numbers")
    dims, flip = default_dims(shape), slice(None, None, -1 if fortran else 1)
    raw = RawArray.of(stream, shape[flip], offset, dtype)
    return xr.DataArray(raw.variable(dims[flip], raw.native)).transpose(*dims)


class Format(NamedTuple):
    name: str
    signature: bytes  # a pattern for the first bytes
    suffixes: str
    read: Callable[[Stream, str | int | None], xr.DataArray]
    compressed: bool  # whether it can be read from inside gzip and the like


FORMATS = (
    Format("FITS", rb"SIMPLE +=", "fits?|fts|fz", fits_reader.read, True),
    Format("TIFF", rb"II[*+]\0|MM\0[*+]", "tiff?|btf", tiff_reader.read, False),
    Format("netCDF", rb"CDF[\x01\x02\x05]", "nc", netcdf.read, True),
    Format("netCDF", rb"(.{512})?\x89HDF\r\n", "nc4", netcdf.read, False),
    Format(".npy", rb"\x93NUMPY", "npy", _read_npy, True),
    Format("PNG", rb"\x89PNG", "png", pictures.read, False),
    Format("JPEG", rb"\xff\xd8\xff", "jpe?g", pictures.read, False),
)
_UNSUPPORTED = {
    rb"GIF8[79]a": "GIF", rb"BM.{4}\0{4}": "BMP",
    rb"\0\0\0\x0cjP  |\xffO\xffQ": "JPEG 2000", rb"RIFF.{4}WEBP": "WebP", rb"%PDF": "PDF",
    rb"\x0e\x03\x13\x01": "HDF4", rb"GRIB": "GRIB", rb"#ASDF": "ASDF", rb"PAR1": "Parquet",
    rb".{128}DICM": "DICOM", rb".{208}MAP ": "MRC", rb".{344}n[i+]1\0": "NIfTI", rb"NRRD": "NRRD",
    rb"ZISRAWFILE": "CZI", rb"\xda\xce\xbe\n": "ND2", rb"MATLAB": "MATLAB", rb".{257}ustar": "tar",
    rb"PK\x03\x04": "a zip archive (open a member as zip://NAME::PATH)",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x1f\x9d": "Unix compress (.Z)", rb"(?i)\s*<(!doctype )?html": "a web page",
    rb"(\xef\xbb\xbf)?[\t\n\r -~]{16}": "text",
}  # fmt: skip
_HEAD = 1024


class UnknownFormat(ValueError):
    """No reader knows the content."""


def identify(stream: Stream) -> tuple[Format, Stream]:
    """The format, and the stream to read it from."""
    head = stream.read(0, _HEAD)
    compression = next((n for start, n in COMPRESSIONS.items() if head.startswith(start)), None)
    if compression:
        stream = stream.unpacked(compression)
        head = stream.read(0, _HEAD)
    if not head:
        raise UnknownFormat("it is empty")
    for known in FORMATS:
        if re.match(known.signature, head, re.S):
            if compression and not known.compressed:
                raise ValueError(f"{known.name} inside {compression} is unsupported; unpack it")
            return known, stream
    other = next((name for start, name in _UNSUPPORTED.items() if re.match(start, head, re.S)), "")
    named = (
        known.name
        for known in FORMATS
        if re.search(rf"\.({known.suffixes})(\.(gz|bz2|xz))?$", stream.location.url, re.I)
    )
    if not other and (expected := next(named, None)):
        raise UnknownFormat(f"it does not start as {expected} does: it is damaged, or misnamed")
    inside = f" inside {compression}" if compression else ""
    raise UnknownFormat(
        f"it is {other or 'in an unknown format'}{inside}, which is unsupported; "
        "xwave reads zarr, FITS, TIFF, netCDF, PNG, JPEG and .npy"
    )
