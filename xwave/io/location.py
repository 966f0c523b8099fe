"""A path or a URL."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from xwave._extras import require
from xwave.chunked.run import fingerprint

PathLike = str | os.PathLike[str]
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


@dataclass(frozen=True)
class Location:
    url: str  # an absolute path, if local
    options: dict[str, Any] = field(default_factory=dict, repr=False, hash=False)

    @classmethod
    def of(cls, path: PathLike, options: dict[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"expected a path or a URL, got {type(path).__name__}")
        url = os.fspath(path).removeprefix("file://")
        if not url:
            raise ValueError("expected a path or a URL, got an empty string")
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3")
        local = "://" not in url
        return cls(
            os.path.realpath(os.path.expanduser(url)) if local else url.rstrip("/"), options or {}
        )

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}" if name else self.url, self.options)

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def _resolved(self) -> tuple[Any, str]:
        if self.local:
            return LocalFileSystem(auto_mkdir=True), Path(self.url).as_posix()
        fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        fs.invalidate_cache()  # workers write behind this process's back
        return fs, path

    @property
    def fs(self) -> Any:
        return self._resolved()[0]

    @property
    def path(self) -> str:
        """As the file system spells it."""
        return self._resolved()[1]

    def exists(self) -> bool:
        return self.fs.exists(self.path)

    def is_folder(self) -> bool:
        return self.fs.isdir(self.path)

    def is_store(self) -> bool:
        return any((self / marker).exists() for marker in ZARR_MARKERS)

    def open(self) -> Any:
        return open(self.url, "rb") if self.local else self.fs.open(self.path, "rb")

    def files(self) -> dict[str, dict[str, Any]]:
        """Every file below, by its relative name."""
        fs, path = self._resolved()
        return {name[len(path) + 1 :]: info for name, info in fs.find(path, detail=True).items()}

    def stamp(self) -> str:
        """Changes when any file here does."""
        marks = ("size", "mtime", "ETag", "etag", "generation", "created" * (not self.local))
        return fingerprint(
            sorted((name, [str(info.get(m)) for m in marks]) for name, info in self.files().items())
        )

    def overlaps(self, other: "Location") -> bool:
        a, b = self.url + "/", other.url + "/"
        if a.startswith(b) or b.startswith(a):
            return True
        both = self.local and other.local and self.exists() and other.exists()
        return both and os.path.samefile(self.url, other.url)

    def zarr_store(self) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.local:
            return LocalStore(self.url, read_only=True)
        return FsspecStore.from_url(self.url, self.options, read_only=True)
