"""Arrays in files, read a window at a time. They hold no open file, so workers can have them."""

import math
import pickle
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from xwave.io.location import Location, Mark
from xwave.io.streams import Stream
from xwave.kernels.grid import Place
from xwave.transforms.gaps import Gaps

BAND_BYTES = 2**25  # the most that is read at once where only whole rows can be
_WORTH_SKIPPING = 2**20  # unwanted bytes that take longer than another request


class Unreadable(OSError, ValueError):
    """Libraries report a damaged file as either."""


@dataclass
class FileArray(xr.backends.BackendArray):
    location: Location
    shape: tuple[int, ...]  # type: ignore[assignment]
    dtype: np.dtype

    def read(self, window: Place) -> np.ndarray:
        """A window that is not empty, given as slices with a start, a stop and no step."""
        raise NotImplementedError

    def locations(self) -> list[Location]:
        """All the files that its values come from."""
        return [self.location]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._basic
        )

    def _basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
        ranges = [
            range(n)[k] if isinstance(k, slice) else range(n)[k:][:1]
            for k, n in zip(key, self.shape)
        ]
        if all(ranges):
            try:
                block = self.read(tuple(slice(r[0], r[-1] + 1) for r in ranges))
            except MemoryError:
                raise
            except Exception as error:
                cause = str(error).removeprefix(f"cannot read {self.location}: ")
                raise Unreadable(f"cannot read {self.location}: {cause}") from error
            block = block[tuple(slice(None, None, r.step) for r in ranges)]
        else:
            block = np.empty([len(r) for r in ranges])
        return block.astype(self.dtype, copy=False)[
            (*(slice(None) if isinstance(k, slice) else 0 for k in key), ...)
        ]

    def variable(
        self,
        dims: Sequence[Hashable],
        native: Sequence[int] | None = None,
        attrs: Mapping[Any, object] | None = None,
    ) -> xr.Variable:
        """`native` is the shape of the pieces that the file stores, if it has any."""
        encoding = {"preferred_chunks": dict(zip(dims, map(int, native)))} if native else {}
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs, encoding)


def bands(rows: slice, row_bytes: int) -> Iterator[slice]:
    step = max(BAND_BYTES // row_bytes, 1)
    return (slice(y, min(y + step, rows.stop)) for y in range(rows.start, rows.stop, step))


@dataclass
class RawArray(FileArray):
    """Values that lie at even `strides`, in bytes, from `offset` on."""

    stream: Stream
    offset: int
    stored: np.dtype
    strides: tuple[int, ...]

    @classmethod
    def of(
        cls,
        stream: Stream,
        shape: tuple[int, ...],
        offset: int,
        stored: np.dtype,
        record: int | None = None,
    ) -> "RawArray":
        """In C order. `record` is the first axis's stride, if other data lies in between."""
        strides = tuple(math.prod(shape[i + 1 :]) * stored.itemsize for i in range(len(shape)))
        strides = (record, *strides[1:]) if record else strides
        array = cls(
            stream.location, shape, stored.newbyteorder("="), stream, offset, stored, strides
        )
        if all(shape):
            stream.require(offset + array._extent(shape), f"shape {shape}")
        return array

    def _extent(self, shape: Sequence[int]) -> int:
        """The bytes from the first value of a window of `shape` to the end of its last."""
        return sum((n - 1) * step for n, step in zip(shape, self.strides)) + self.stored.itemsize

    @property
    def native(self) -> tuple[int, ...] | None:
        """Whole rows, unless the file can be mapped."""
        if self.stream.mappable or len(self.shape) < 2:
            return None
        return (1,) * (len(self.shape) - 1) + self.shape[-1:]

    def read(self, window: Place) -> np.ndarray:
        out = np.empty([s.stop - s.start for s in window], self.dtype)
        self._fill(out, self.offset + sum(s.start * n for s, n in zip(window, self.strides)))
        return out

    def _fill(self, out: np.ndarray, start: int) -> None:
        size = self._extent(out.shape)
        if self.stream.mappable:
            data: np.ndarray | bytes = np.memmap(self.location.url, np.uint8, "r", start, size)
        elif (axis := self._axis_to_split(out.shape)) is not None:
            for part in np.array_split(out, 2, axis):
                self._fill(part, start)
                start += part.shape[axis] * self.strides[axis]
            return
        elif len(data := self.stream.read(start, size)) < size:
            raise OSError("it is truncated")
        out[...] = np.ndarray(out.shape, self.stored, data, strides=self.strides)

    def _axis_to_split(self, shape: tuple[int, ...]) -> int | None:
        """Where to halve a window that one request would read too much for."""
        axis = next((axis for axis, n in enumerate(shape) if n > 1), None)
        if axis is None:
            return None
        skipped = self.strides[axis] - self._extent((1,) * (axis + 1) + shape[axis + 1 :])
        return axis if self._extent(shape) > BAND_BYTES or skipped > _WORTH_SKIPPING else None


@dataclass
class Opened(FileArray):
    """A lazy variable with NaN in its gaps, read only while its files are as they were opened."""

    values: xr.Variable
    marks: Mapping[Location, Mark]  # of the files that say how its values are laid out
    gaps: Gaps = field(default_factory=Gaps)
    companions: Sequence[Location] = ()
    mask: xr.Variable | None = None  # not 0 in further gaps; along some of the same dimensions
    sky: str | None = None  # tells its WCS from those of other frames

    def __dask_tokenize__(self) -> bytes:
        return pickle.dumps(self)  # dask would otherwise hash the values, by reading them all

    def read(self, window: Place) -> np.ndarray:
        try:
            block = self.values[window].to_numpy()
        finally:  # a change is also the likeliest cause of any error
            self._check()
        if self.mask is None:
            return self.gaps.mask(block) if self.gaps else block
        part = self.mask.isel(dict(zip(self.values.dims, window)), missing_dims="ignore").compute()
        hidden = (part != 0).set_dims(self.values.dims).to_numpy()
        return np.where(hidden, np.nan, self.gaps.mask(block))

    def _check(self) -> None:
        for file, mark in self.marks.items():
            if not mark.agrees(file.mark()):
                raise OSError(f"{file} has changed since it was opened; open it again")

    def locations(self) -> list[Location]:
        return [self.location, *self.companions]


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


class SeveralImages(ValueError):
    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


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
        raise SeveralImages(
            f"it holds several images: {listed}. Choose one with variable= or --variable", images
        )
    return images[0]
