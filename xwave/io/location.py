"""A path or a URL. Names are literal: no call here reads `*`, `?` or `[...]` as a pattern."""

import os
import platform
import posixpath
import re
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import fsspec
from fsspec import AbstractFileSystem
from fsspec.archive import AbstractArchiveFileSystem
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore

from xwave._extras import require
from xwave.chunked.graph import fingerprint

PathLike = str | os.PathLike[str]
Options = dict[str, Any]  # for fsspec
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

# What file systems call the things that change with a file's content.
_VERSION_MARKS = ("mtime", "created", "ETag", "etag", "generation", "Last-Modified", "LastModified")
_REQUESTS = 16  # at once, to an object store


class Mark(NamedTuple):
    content: object
    # A file may be replaced within one tick of the clock. But its number is only one machine's.
    host: str = ""
    inode: int = 0

    def agrees(self, other: "Mark") -> bool:
        return self == other if self.host == other.host else self.content == other.content


@dataclass(frozen=True)
class Location:
    url: str  # an absolute path, if local
    options: Options = field(default_factory=dict, repr=False, hash=False)

    @classmethod
    def of(cls, path: PathLike, options: Options | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"expected a path or a URL, got {type(path).__name__}")
        url = re.sub(r"^(file|local):(//(localhost(?=/))?|(?=/))", "", os.fspath(path))
        if not url:
            raise ValueError("expected a path or a URL, got an empty string")
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3")
        if "://" in url:
            return cls(url.rstrip("/"), options or {})
        return cls(os.path.realpath(os.path.expanduser(url)))

    @classmethod
    def on(cls, fs: AbstractFileSystem, path: str) -> "Location":
        """Where the bytes of `path` really lie: behind any cache, prefix or archive."""
        fs = getattr(fs, "sync_fs", fs)
        if isinstance(fs, CachingFileSystem):
            return cls.on(fs.fs, path)
        if isinstance(fs, DirFileSystem):
            return cls.on(fs.fs, posixpath.join(fs.path, path.lstrip("/")))
        if isinstance(fs, AbstractArchiveFileSystem):
            archive = getattr(fs, "of", None)
            if hasattr(archive, "fs"):
                return cls.on(archive.fs, archive.path)  # type: ignore[union-attr]
        options = {k: v for k, v in fs.storage_options.items() if k != "asynchronous"}
        return cls.of(fs.unstrip_protocol(path), options)

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return self.with_ending(f"/{name}") if name else self

    def with_ending(self, ending: str) -> "Location":
        """With more letters after its name, which in a chained URL is not at the end."""
        name = re.match(r".*?://.*?(?=::[\w/.~]*[/.]|::\w+:|$)|.*", self.url, re.S)
        assert name
        return Location(name[0] + ending + self.url[name.end() :], self.options)

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def resolved(self) -> tuple[AbstractFileSystem, str]:
        """The file system, and the path as it spells it."""
        if self.local:
            return LocalFileSystem(auto_mkdir=True), Path(self.url).as_posix()
        fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        fs.invalidate_cache()  # workers write behind this process's back
        return fs, path

    def underlying(self) -> "Location":
        return self if self.local else Location.on(*self.resolved())

    def exists(self) -> bool:
        fs, path = self.resolved()
        return fs.exists(path)

    def is_folder(self) -> bool:
        fs, path = self.resolved()
        return fs.isdir(path)

    def is_store(self) -> bool:
        return any((self / marker).exists() for marker in ZARR_MARKERS)

    def info(self) -> Options:
        fs, path = self.resolved()
        return fs.info(path)

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        fs, path = self.resolved()
        return fs.cat_file(path, start=start, end=end)  # by name: backends order them differently

    def write(self, data: bytes, exclusive: bool = False) -> None:
        fs, path = self.resolved()
        if exclusive and self.local:  # fsspec would look first and then write
            with fs.open(path, "xb") as file:
                file.write(data)
        else:
            fs.pipe_file(path, data, **({"mode": "create"} if exclusive else {}))

    def files(self) -> dict[str, Options]:
        """Every file below, by its relative name. A file's own name is the empty one."""
        fs, path = self.resolved()
        found = fs.find(path, detail=True)
        return {
            name[len(path) + 1 :]: info
            for name, info in found.items()
            if name == path or name.startswith(f"{path}/")
        }

    def names(self) -> set[str]:
        """Of what lies directly in this folder, if there is one."""
        fs, path = self.resolved()
        try:
            found = os.listdir(path) if self.local else fs.ls(path, detail=False)
        except FileNotFoundError:
            return set()
        return {posixpath.basename(name) for name in found}

    def remove(self, names: Iterable[str] | None = None) -> None:
        """Delete these files below it, or all of it."""
        fs, path = self.resolved()
        if names is not None:
            _each(lambda name: _delete(fs, f"{path}/{name}" if name else path), names)
        elif self.local and os.path.isdir(self.url):
            shutil.rmtree(self.url)
        elif self.local:
            with suppress(FileNotFoundError, NotADirectoryError):
                os.remove(self.url)
        else:
            self.remove(self.files())

    def copy_to(self, target: "Location", names: Iterable[str]) -> None:
        """Copy these files below it, within one file system."""
        (fs, source), (_, destination) = self.resolved(), target.resolved()
        _each(lambda name: fs.cp_file(f"{source}/{name}", f"{destination}/{name}"), names)

    def stamp(self) -> str | None:
        """Changes when any file here does. None if the file system cannot tell."""
        source = self.underlying()
        try:
            if source.url.startswith(("http://", "https://")):  # which cannot be listed
                files = {} if source.is_store() else {"": source.info()}
            else:
                files = source.files()
        except OSError:
            return None
        marks = {
            name: [str(info[mark]) for mark in _VERSION_MARKS if info.get(mark)]
            for name, info in files.items()
        }
        if not marks or not all(marks.values()):
            return None
        return fingerprint(sorted((name, files[name]["size"], marks[name]) for name in files))

    def mark(self) -> "Mark":
        """A quick `stamp` of one file, which is the same as long as it has the same bytes."""
        if not self.local:
            return Mark(self.stamp())
        found = os.stat(self.url)
        return Mark((found.st_size, found.st_mtime_ns), platform.node(), found.st_ino)

    def _names(self) -> set[tuple[str, str]]:
        """Each (protocol, path) that it may stand for, however it was spelt."""
        if self.local:
            return {("file", Path(self.url).as_posix())}
        fs, path = self.resolved()
        protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
        if protocol not in ("http", "https"):
            return {(protocol, posixpath.normpath(f"/{path.lstrip('/')}"))}
        # Object stores answer HTTP too, with the bucket in the path or in the host's name.
        address = urlsplit(path)
        key = posixpath.normpath(f"/{unquote(address.path).lstrip('/')}")
        bucket = re.split(r"\.(?:s3|storage)[.-]", address.netloc)[0]
        return {(store, at) for store in ("s3", "gs") for at in (key, f"/{bucket}{key}")}

    def overlaps(self, other: "Location") -> bool:
        """Whether one is the other, or lies inside it."""
        a, b = self.underlying(), other.underlying()
        return a.holds(b) or b.holds(a)

    def holds(self, other: "Location") -> bool:
        if self.local and other.local and os.path.exists(self.url):
            # Hard links, mounts and case give one file many paths.
            within = (Path(other.url), *Path(other.url).parents)
            return any(os.path.exists(path) and path.samefile(self.url) for path in within)
        return any(
            protocol == same and f"{inner}/".startswith(f"{outer.rstrip('/')}/")
            for protocol, outer in self._names()
            for same, inner in other._names()
        )

    def zarr_store(self) -> Any:  # a Store, which the types of xarray do not admit
        if self.local:
            return LocalStore(self.url, read_only=True)
        store = FsspecStore.from_url(self.url, self.options, read_only=True)
        if self.url.startswith("zip://"):  # older versions of fsspec report a missing member so
            store.allowed_exceptions += (KeyError,)
        return store


def _delete(fs: AbstractFileSystem, path: str) -> None:
    with suppress(FileNotFoundError):  # a request that lost its reply may have been sent again
        fs.rm_file(path)


def rename(old: str, new: str) -> None:
    """NFS may send a rename again, and then report that the file is missing."""
    os.stat(old)
    try:
        os.replace(old, new)
    except FileNotFoundError:
        if (
            os.path.lexists(old)
            or not os.path.lexists(new)
            or not os.path.isdir(os.path.dirname(old))
        ):
            raise


def _each(request: Callable[[str], object], names: Iterable[str]) -> None:
    """fsspec's bulk calls expand patterns, so make its literal ones, several at a time."""
    with ThreadPoolExecutor(_REQUESTS) as pool:
        list(pool.map(request, names))
