"""Classic netCDF: CDF-1, 2 and 5, by the grammar in the NetCDF User's Guide.

The netCDF library reads zeros past the end of a short file and cannot read from a URL in parts.
The header says where every value lies, which settles both.
"""

import math
from typing import BinaryIO, NamedTuple

import numpy as np
import xarray as xr

from xwave.io.arrays import RawArray
from xwave.io.streams import Stream

_TYPES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")  # from 1


class _Variable(NamedTuple):
    dims: list[str]
    attrs: dict[str, object]
    dtype: np.dtype
    offset: int


class _Header:
    def __init__(self, stream: Stream, file: BinaryIO) -> None:
        self._stream, self._file = stream, file
        version = self._bytes(4)[3]
        self._width = 8 if version == 5 else 4
        self.records = self._number()  # −1 in a file that was streamed
        self.sizes = {self._name(): self._number() for _ in self._list()}
        self.attrs = self._attributes()
        self.variables = {self._name(): self._variable(version) for _ in self._list()}

    def _bytes(self, size: int) -> bytes:
        self._stream.require(self._file.tell() + size, "its header")
        return self._file.read(size + -size % 4)[:size]

    def _number(self, width: int | None = None) -> int:
        return int.from_bytes(self._bytes(width or self._width), "big", signed=True)

    def _name(self) -> str:
        return self._bytes(self._number()).decode()

    def _list(self) -> range:
        self._number(4)  # what it is a list of, which its place tells too
        return range(self._number())

    def _dtype(self) -> np.dtype:
        return np.dtype(_TYPES[self._number(4) - 1])

    def _attributes(self) -> dict[str, object]:
        return {self._name(): self._values() for _ in self._list()}

    def _values(self) -> object:
        dtype = self._dtype()
        data = self._bytes(self._number() * dtype.itemsize)
        if dtype.kind == "S":
            return data.rstrip(b"\0").decode(errors="replace")
        values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
        return values[0] if values.size == 1 else values

    def _variable(self, version: int) -> _Variable:
        dims = [list(self.sizes)[self._number()] for _ in range(self._number())]
        attrs, dtype = self._attributes(), self._dtype()
        self._number()  # its size, which overflows for a large one
        return _Variable(dims, attrs, dtype, self._number(4 if version == 1 else 8))


def dataset(stream: Stream) -> xr.Dataset:
    """Lazy, and not yet decoded."""
    with stream.open() as file:
        header = _Header(stream, file)
    # Variables along the dimension of length 0 take turns in the file, a record each.
    slabs = {
        name: math.prod(header.sizes[dim] for dim in v.dims[1:]) * v.dtype.itemsize
        for name, v in header.variables.items()
        if v.dims and not header.sizes[v.dims[0]]
    }
    record = sum(size + (-size % 4 if len(slabs) > 1 else 0) for size in slabs.values())
    records = header.records
    if records < 0 and record and stream.size:
        records = (stream.size - min(header.variables[name].offset for name in slabs)) // record
    variables = {}
    for name, v in header.variables.items():
        shape = tuple(header.sizes[dim] or records for dim in v.dims)
        raw = RawArray.of(stream, shape, v.offset, v.dtype, record if name in slabs else None)
        variables[name] = raw.variable(v.dims, raw.native, v.attrs)
        variables[name].encoding["original_shape"] = shape
    return xr.Dataset(variables, attrs=header.attrs)
