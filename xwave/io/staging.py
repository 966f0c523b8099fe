"""A result is built beside its target, and takes the target's name only once it is whole."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from xwave.io.location import ZARR_MARKERS, Location


def _remove(location: Location, names: Sequence[str] | None = None) -> None:
    if names:
        location.fs.rm([f"{location.path}/{name}" for name in names])
    elif names is None and location.exists():
        location.fs.rm(location.path, recursive=True)


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in (*ZARR_MARKERS, ".zmetadata")


class Staging:
    """``TARGET.partial``: a manifest, the ``new`` result and, for an instant, the ``old`` one."""

    def __init__(self, target: Location) -> None:
        self.target = target
        self.folder = Location(f"{target.url}.partial", target.options)
        self.manifest, self.new = self.folder / "unfinished.json", self.folder / "new"

    def _notes(self) -> dict[str, Any]:
        try:
            return json.loads(self.manifest.fs.cat_file(self.manifest.path))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}

    def _note(self, **notes: Any) -> None:
        self.manifest.fs.pipe_file(self.manifest.path, json.dumps(notes).encode())

    def check(self, sources: Sequence[Location], overwrite: bool, as_store: bool) -> None:
        """Refuse before any work, if the result could not be put in place."""
        target = self.target
        for source in sources:
            if target.overlaps(source) or self.folder.overlaps(source):
                raise ValueError(
                    f"refusing to write {target}: it would overwrite its own input, {source}"
                )
        if self.folder.exists() and not self.manifest.exists() and self.folder.files():
            raise FileExistsError(f"{self.folder} is in the way, and is not xwave's; move it")
        if not target.exists() or self._notes().get("publishing"):
            return
        if target.is_folder():
            if as_store and not target.fs.ls(target.path):
                return
            if not (as_store and target.is_store()):
                what = "a folder that is no zarr store" if as_store else "a folder"
                raise FileExistsError(f"{target} exists and is {what}, which is never replaced")
        if not overwrite:
            raise FileExistsError(
                f"{target} exists; to replace it, use overwrite=True or --overwrite"
            )

    def begin(self, job: dict[str, str] | None, overwrite: bool) -> None:
        """Keep what the same `job` has left. With no job, there is nothing to resume."""
        earlier = self._notes().get("job")
        if job and earlier == job:
            return
        if earlier and not overwrite and self.new.files():
            changed = (
                "its input has"
                if job and earlier["input"] != job["input"]
                else "the input or the arguments have"
            )
            raise ValueError(
                f"cannot resume the unfinished {self.target}: {changed} changed. "
                f"To start again, use overwrite=True or --overwrite, or delete {self.folder}"
            )
        _remove(self.new)
        self._note(job=job, publishing=self._notes().get("publishing", False))

    @contextmanager
    def one_file(self, overwrite: bool) -> Iterator[str]:
        """The path for a result that cannot be resumed, and so leaves nothing if it fails."""
        self.begin(None, overwrite)
        try:
            yield self.new.url
        except BaseException:
            self.discard()
            raise

    def publish(self) -> None:
        if self.target.local:
            if os.path.isdir(self.new.url) and self.target.exists():
                _remove(self.folder / "old")
                os.rename(self.target.url, (self.folder / "old").url)
            os.replace(self.new.url, self.target.url)
        else:
            self._copy_over()
        self.discard()

    def _copy_over(self) -> None:
        """Object stores cannot rename. Metadata goes first and comes last, so no mixture opens."""
        self._note(**self._notes() | {"publishing": True})
        old, new = list(self.target.files()), list(self.new.files())
        _remove(self.target, [name for name in old if _is_metadata(name)])
        _remove(self.target, [name for name in old if name and not _is_metadata(name)])
        fs, source, target = self.target.fs, self.new.path, self.target.path
        for phase in ((False, False), (True, False), (True, True)):
            if names := [
                name for name in new if (_is_metadata(name), name == "zarr.json") == phase
            ]:
                fs.copy(
                    [f"{source}/{name}" for name in names], [f"{target}/{name}" for name in names]
                )

    def discard(self) -> None:
        # The manifest goes last: without it the folder would not be known as ours.
        for part in (self.new, self.folder / "old", self.folder):
            _remove(part)
