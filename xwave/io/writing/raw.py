"""Uncompressed pixels at known places in one file.

Each task writes its own bytes and nothing else, so that threads, processes and machines need no
lock between them.
"""

import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xwave.chunked.graph import LazyArray
from xwave.io.writing.sinks import Sink, store
from xwave.kernels.grid import Place


class Reserved(Exception):
    """The data holds a `reserved` value. The argument is the offset of its array."""


@dataclass(frozen=True)
class RawFile:
    """From `offset` on: plane after plane, each tile after tile, each row after row."""

    path: str
    offset: int
    shape: tuple[int, ...]  # of at least two axes
    tile: tuple[int, int]
    dtype: np.dtype
    reserved: float | None = None  # a value that readers of the file would take for a gap

    @property
    def _grid(self) -> tuple[int, ...]:
        return (*self.shape[:-2], *(-(-n // t) for n, t in zip(self.shape[-2:], self.tile)))

    @property
    def tile_bytes(self) -> int:
        return math.prod(self.tile) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + math.prod(self._grid) * self.tile_bytes

    def _runs(self, place: Place) -> Iterator[tuple[int, tuple[int | slice, ...]]]:
        """Each stretch of the file that the block at `place` fills: its start, and which part."""
        *planes, rows, columns = place
        (height, width), size = self.tile, self.dtype.itemsize
        for plane, (i, top, bottom), (j, left, right) in itertools.product(
            itertools.product(*(range(s.start, s.stop) for s in planes)),
            _by_tile(rows, height),
            _by_tile(columns, width),
        ):
            number = int(np.ravel_multi_index((*plane, i, j), self._grid))
            corner = self.offset + number * self.tile_bytes + left % width * size
            lead = [n - s.start for n, s in zip(plane, planes)]
            across = slice(left - columns.start, right - columns.start)
            step = bottom - top if right - left == width else 1
            for y in range(top, bottom, step):
                down = slice(y - rows.start, y - rows.start + step)
                yield corner + y % height * width * size, (*lead, down, across)

    def _check(self, block: np.ndarray) -> None:
        if self.reserved is not None and (block == self.reserved).any():
            raise Reserved(self.offset)
        rounds = block.dtype.kind in "iu" and self.dtype.kind == "f"
        if rounds and max(int(block.max()), -int(block.min())) > 2**53:
            raise ValueError("this format cannot hold integers beyond 2^53 exactly; save to zarr")

    def write(self, place: Place, block: np.ndarray) -> int:
        block = np.ma.filled(block, np.nan) if block.dtype.kind == "f" else block
        self._check(block)
        block, checksum = np.asarray(block, self.dtype), 0
        with open(self.path, "r+b") as file:
            for start, part in self._runs(place):
                data = np.ascontiguousarray(block[part]).data
                file.seek(start)
                file.write(data)
                checksum = zlib.crc32(data, checksum)
        return checksum

    def holds(self, place: Place, written: int | None) -> bool:
        """Whether the file has the block for which `write` returned `written`."""
        checksum = 0
        with open(self.path, "rb", buffering=0) as file:
            for start, part in self._runs(place):
                count = math.prod(s.stop - s.start for s in part if isinstance(s, slice))
                file.seek(start)
                checksum = zlib.crc32(file.read(count * self.dtype.itemsize), checksum)
        return checksum == written

    def fill(self, array: LazyArray, progress: bool | None) -> None:
        """Write all of `array`, and read it back."""
        store([Sink(array, self.write, self.holds)], progress)


def _by_tile(along: slice, size: int) -> list[tuple[int, int, int]]:
    """The tiles that a range meets: each one's number, and the range within it."""
    numbers = range(along.start // size, -(-along.stop // size))
    return [(i, max(along.start, i * size), min(along.stop, (i + 1) * size)) for i in numbers]
