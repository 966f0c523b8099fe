"""Arrays in files, read a window at a time. They hold no open file, so workers can have them."""

import bisect
import math
import os
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from xwave.io.location import Location

BAND_BYTES = 2**25  # the most that is read at once where only whole rows can be


@dataclass
class FileArray(xr.backends.BackendArray):
    location: Location
    shape: tuple[int, ...]  # type: ignore[assignment]
    dtype: np.dtype

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        """A window that is not empty, given as slices with a start, a stop and no step."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._basic
        )

    def _basic(self, key: tuple[Any, ...]) -> np.ndarray:
        ranges = [
            range(n)[k] if isinstance(k, slice) else range(n)[k:][:1]
            for k, n in zip(key, self.shape)
        ]
        if all(ranges):
            try:
                block = self.read(tuple(slice(r[0], r[-1] + 1) for r in ranges))
            except Exception as error:
                raise OSError(
                    f"cannot read {self.location}, which may be damaged: {error}"
                ) from error
            block = block[tuple(slice(None, None, r.step) for r in ranges)]
        else:
            block = np.empty([len(r) for r in ranges])
        return block.astype(self.dtype, copy=False)[
            (*(slice(None) if isinstance(k, slice) else 0 for k in key), ...)
        ]

    def variable(self, dims: Any, native: Any = None, attrs: Any = None) -> xr.Variable:
        """`native` is the shape of the pieces that the file stores, if it has any."""
        encoding = {"preferred_chunks": dict(zip(dims, map(int, native)))} if native else {}
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs, encoding)

    def bands(self, rows: slice) -> Iterator[slice]:
        step = max(BAND_BYTES // (self.shape[-1] * self.dtype.itemsize), 1)
        return (slice(y, min(y + step, rows.stop)) for y in range(rows.start, rows.stop, step))


class _Gzip:
    """Random access to a gzip stream, from snapshots of the decompressor taken on the way."""

    SPACING = 2**24

    def __init__(self, location: Location) -> None:
        self.location, self.lock = location, threading.Lock()
        self.marks = [(0, 0, zlib.decompressobj(31))]  # position, position in the file, state

    def read(self, start: int, size: int) -> bytes:
        with self.lock:
            at, offset, state = self.marks[
                bisect.bisect_right(self.marks, start, key=lambda m: m[0]) - 1
            ]
            state = state.copy()
        parts = []
        with self.location.open() as file:
            while at < start + size:
                file.seek(offset)
                packed = file.read(2**16)
                data = state.decompress(packed, 2**22)
                if not packed and not data:
                    raise EOFError("the gzip stream ends early")
                parts.append(data[max(start - at, 0) : start + size - at])
                at += len(data)
                offset += len(packed) - len(
                    state.unused_data if state.eof else state.unconsumed_tail
                )
                if state.eof:  # pigz and bgzip write several streams end to end
                    state = zlib.decompressobj(31)
                with self.lock:
                    if at >= self.marks[-1][0] + self.SPACING:
                        self.marks.append((at, offset, state.copy()))
        return b"".join(parts)


@lru_cache(maxsize=4)
def _gzip(location: Location, stamp: str) -> _Gzip:
    return _Gzip(location)


@dataclass
class RawArray(FileArray):
    """Values that lie one after another, in C order, from `offset` on."""

    offset: int
    stored: np.dtype
    gzipped: bool = False

    def __post_init__(self) -> None:
        needed = self.offset + math.prod(self.shape) * self.stored.itemsize
        if not self.gzipped and (size := self.location.fs.size(self.location.path)) < needed:
            raise OSError(
                f"it is truncated: shape {self.shape} needs {needed} bytes, and it has {size}"
            )

    @property
    def native(self) -> tuple[int, ...] | None:
        """Whole rows, unless the file can be mapped."""
        mapped = self.location.local and not self.gzipped
        return (
            None
            if mapped or len(self.shape) < 2
            else (1,) * (len(self.shape) - 1) + self.shape[-1:]
        )

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        if self.gzipped:
            yield _gzip(self.location, self.location.stamp()).read
        else:
            fs, path = self.location.fs, self.location.path
            yield lambda start, size: fs.cat_file(path, start, start + size)

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        out = np.empty([s.stop - s.start for s in window], self.stored.newbyteorder("="))
        if self.location.local and not self.gzipped:
            out[...] = np.memmap(
                os.fspath(self.location.url), self.stored, "r", self.offset, self.shape
            )[window]
            return out
        size = self.stored.itemsize
        with self._reader() as read:
            if out.ndim == 1:
                return np.frombuffer(
                    read(self.offset + window[0].start * size, out.nbytes), self.stored
                )
            for index in np.ndindex(out.shape[:-2]):
                for band in self.bands(window[-2]):
                    corner = [*(i + s.start for i, s in zip(index, window)), band.start, 0]
                    start = self.offset + int(np.ravel_multi_index(corner, self.shape)) * size
                    data = read(start, (band.stop - band.start) * self.shape[-1] * size)
                    rows = np.frombuffer(data, self.stored).reshape(-1, self.shape[-1])
                    out[index][band.start - window[-2].start :][: len(rows)] = rows[:, window[-1]]
        return out


def default_dims(shape: tuple[int, ...]) -> list[str]:
    """y and x for the image's axes, passing over those of length 1 and a last one of colours."""
    long = [axis for axis, n in enumerate(shape) if n > 1]
    names = [f"dim_{axis}" for axis in range(len(shape))]
    if len(long) == 3 == len(shape) and shape[-1] in (3, 4) and min(shape[:2]) > 4:
        return ["y", "x", "band"]
    axes = long if len(long) >= 2 or len(shape) > 2 else range(len(shape))
    for axis, name in zip(reversed(axes), "xyz"):
        names[axis] = name
    return names


def pick(ranks: dict[str, int], wanted: str | int | None) -> str:
    """Of arrays with these numbers of dimensions: the one asked for, or the only image."""
    if wanted is not None:
        if (name := str(wanted).strip("/")) not in ranks:
            listed = ", ".join(map(repr, ranks)) or "no arrays"
            raise ValueError(f"it has no variable {wanted!r}; it has {listed}")
        return name
    images = [name for name, rank in ranks.items() if rank >= 2] or list(ranks)
    if not images:
        raise ValueError("it holds no image")
    if len(images) > 1:
        listed = ", ".join(map(repr, images))
        raise ValueError(
            f"it holds several images: {listed}. Choose one with variable= or --variable"
        )
    return images[0]
