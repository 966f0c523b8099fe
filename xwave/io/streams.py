"""The bytes of one file, at random: local or behind a URL, plain or compressed."""

import bisect
import bz2
import io
import lzma
import os
import tempfile
import threading
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, BinaryIO

from xwave import _checks
from xwave.io.location import Location

COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "xz"}

_BUFFER = 2**15  # small, since headers lie scattered; a larger read goes straight through
_PIECE = 2**22  # the most that is decompressed at once
_ENDLESS = 2**62  # the size that a library is told, where finding it out would mean reading all


@dataclass(frozen=True)
class Stream:
    """It holds no open file, so workers can have it."""

    location: Location
    size: int | None  # unknown for a compressed file behind a URL
    version: str  # keeps what is cached of an older file from being used
    packed: "Stream | None" = None
    compression: str | None = None
    # A server that ignores ranges sends everything, which is then kept.
    _whole: list[bytes] = field(default_factory=list, compare=False, repr=False)

    @classmethod
    def of(cls, location: Location) -> "Stream":
        size = location.info()["size"]
        whole = [location.read()] if size is None else []
        size = len(whole[0]) if whole else size
        return cls(location, size, location.stamp() or uuid.uuid4().hex, _whole=whole)

    def __reduce__(self) -> tuple[object, ...]:
        return Stream, (self.location, self.size, self.version, self.packed, self.compression)

    def unpacked(self, compression: str) -> "Stream":
        """What it holds. A local file is read through once, which checks it."""
        stream = Stream(self.location, None, self.version, self, compression)
        if not self.location.local:
            return stream
        with stream._unpacking() as decoder:
            return replace(stream, size=decoder.length())

    @property
    def mappable(self) -> bool:
        return self.location.local and not self.packed

    @contextmanager
    def _unpacking(self) -> Iterator["_Gzip | _Spooled"]:
        try:
            yield _decoder(self.packed, self.compression, os.getpid())
        except EOFError:
            raise OSError(f"it is truncated: its {self.compression} ends early") from None
        except (zlib.error, lzma.LZMAError, OSError) as error:
            if isinstance(error, OSError) and "Invalid data" not in str(error):  # bz2's own words
                raise
            raise OSError(f"its {self.compression} is damaged: {error}") from None

    def read(self, start: int, size: int) -> bytes:
        """So many bytes, or as many as there are."""
        end = start + size if self.size is None else min(start + size, self.size)
        if end <= start:
            return b""
        if self.packed:
            with self._unpacking() as decoder:
                return decoder.read(start, end)
        if not self._whole:
            if len(data := self.location.read(start, end)) <= end - start:
                return data
            if len(data) > _PIECE:
                _checks.warn(f"the server of {self.location} sends no parts, so it is read whole")
            self._whole.append(data)
        return self._whole[0][start:end]

    def open(self, buffer: int = _BUFFER) -> BinaryIO:
        return open(self.location.url, "rb") if self.mappable else _File(self, buffer)

    def require(self, needed: int, what: str) -> None:
        if self.size is not None and self.size < needed:
            raise OSError(f"it is truncated: {what} needs {needed} bytes, and it has {self.size}")


class _Cursor(io.RawIOBase):
    mode = "rb"

    def __init__(self, stream: Stream) -> None:
        self.stream, self.position = stream, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = _ENDLESS if self.stream.size is None else self.stream.size
        self.position = offset + (0, self.position, end)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        data = self.stream.read(self.position, len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


class _File(io.BufferedReader):
    def __init__(self, stream: Stream, buffer: int = _BUFFER) -> None:
        super().__init__(_Cursor(stream), buffer)
        self.stream = stream

    def __reduce__(self) -> tuple[object, ...]:
        return _File, (self.stream,)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return self.__reduce__()


class _Gzip:
    """Random access to a gzip stream, from snapshots of the decompressor taken on the way."""

    SPACING = 2**24

    def __init__(self, packed: Stream) -> None:
        self.packed, self.lock = packed, threading.Lock()
        self.marks = [(0, 0, zlib.decompressobj(31))]  # position, position in the file, state
        self.reached = 0

    def length(self) -> int:
        self.read(_ENDLESS, _ENDLESS + 1)
        return self.reached

    def read(self, start: int, end: int) -> bytes:
        with self.lock:
            mark = bisect.bisect_right(self.marks, start, key=lambda mark: mark[0]) - 1
            at, offset, state = self.marks[mark]
            state = state.copy()
        parts, pending, step = [], b"", _BUFFER
        # Near the end go on to it: the checksum is there.
        while at < end or (self.packed.size or 0) - offset < _BUFFER:
            if not pending:
                pending = self.packed.read(offset, step)
                offset, step = offset + len(pending), min(2 * step, _PIECE // 4)
            if state.eof:  # pigz and bgzip write several streams end to end
                if not pending.strip(b"\0"):
                    break
                state = zlib.decompressobj(31)
            data = state.decompress(pending, _PIECE // 4)
            if not pending and not data:
                raise EOFError
            pending = state.unused_data if state.eof else state.unconsumed_tail
            parts.append(data[max(start - at, 0) : max(end - at, 0)])
            at += len(data)
            with self.lock:
                self.reached = max(self.reached, at)
                if at >= self.marks[-1][0] + self.SPACING and not state.eof:
                    self.marks.append((at, offset - len(pending), state.copy()))
        return b"".join(parts)


class _Spooled:
    """These decompressors cannot be copied, so what they give is kept in a temporary file."""

    def __init__(self, packed: Stream, compression: str) -> None:
        file = _File(packed, 4 * _BUFFER)
        self.source = (bz2.BZ2File if compression == "bzip2" else lzma.LZMAFile)(file)
        self.spool, self.lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115

    def length(self) -> int:
        with self.lock:
            return self._fill(_ENDLESS)

    def _fill(self, end: int) -> int:
        at = self.spool.seek(0, os.SEEK_END)
        self.source.seek(at)  # a write that failed must leave no hole
        while at < end and (data := self.source.read(min(end - at, _PIECE))):
            at += self.spool.write(data)
        return at

    def read(self, start: int, end: int) -> bytes:
        with self.lock:
            self._fill(end)
            self.spool.seek(start)
            return self.spool.read(end - start)


@lru_cache(maxsize=4)
def _decoder(packed: Stream, compression: str, process: int) -> _Gzip | _Spooled:
    return _Gzip(packed) if compression == "gzip" else _Spooled(packed, compression)
