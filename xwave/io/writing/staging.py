"""A result is built beside its target, and takes the target's name only once it is whole."""

import io
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from xwave import _checks
from xwave.chunked.computing import Blocks
from xwave.chunked.graph import fingerprint
from xwave.io.location import ZARR_MARKERS, Location, rename
from xwave.io.writing import locks


class Job(NamedTuple):
    """What makes a save the same as an earlier one."""

    input: str | None  # None if it cannot be shown to be unchanged
    result: str  # the arguments, the code and the labels


def sync(path: str) -> None:
    """Have the disk really hold a file, or a folder's list of names."""
    if os.name == "nt" and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not os.path.isdir(path):  # not every file system can, for a folder
            raise
    finally:
        os.close(descriptor)


class SavedStatistics:
    """The results of finished passes, so that a resumed save need not read everything again."""

    def __init__(self, folder: Location, digests: Mapping[str, str]) -> None:
        """`digests` stand for dask's names, which may differ from run to run."""
        self.folder, self.digests = folder, digests

    def _file(self, name: str) -> Location:
        return self.folder / self.digests.get(name, fingerprint(name))

    def get(self, name: str) -> Blocks | None:
        try:
            with np.load(io.BytesIO(self._file(name).read())) as saved:
                return {tuple(json.loads(index)): saved[index] for index in saved}
        except (FileNotFoundError, BadZipFile, EOFError, ValueError):  # torn: zip has checksums
            return None

    def __setitem__(self, name: str, blocks: Blocks) -> None:
        file = io.BytesIO()
        np.savez(file, **{json.dumps(index): block for index, block in blocks.items()})  # type: ignore[arg-type]
        self._file(name).write(file.getvalue())


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in (*ZARR_MARKERS, ".zmetadata")


class Staging:
    """``TARGET.partial``, which holds:

    - the claims of a lease, and a manifest that says which job this is;
    - ``new``, the store that grows, and for an instant the ``old`` one;
    - the statistics that have been measured;
    - a scratch folder of this run's own. A later run deletes it, so that any worker that has
      outlived this run can write no more.

    A URL has no folders to delete under a writer. So there ``new`` and the statistics lie in a
    folder that is the job's own, where a save that was taken for dead harms no other.
    """

    def __init__(
        self,
        target: Location,
        sources: Sequence[Location] = (),
        overwrite: bool = False,
        as_store: bool = False,
        sidecars: Sequence[Location] = (),
    ) -> None:
        """`sidecars` are files that describe the present target, and so go with it."""
        self.target, self.sources, self.sidecars = target, sources, sidecars
        self.overwrite, self.as_store = overwrite, as_store
        self.folder = target.with_ending(".partial")
        self.manifest = self.folder / "unfinished.json"
        self.new, self.statistics = self.folder / "new", self.folder / "statistics"
        self.scratch = self.folder / "scratch" / uuid.uuid4().hex

    def _notes(self) -> dict[str, Any]:
        try:
            return json.loads(self.manifest.read())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return {}

    def _note(self, **notes: object) -> None:
        self.manifest.write(json.dumps(self._notes() | notes).encode())
        if self.manifest.local:
            sync(self.manifest.url)

    def check(self) -> None:
        """Refuse if the result could not be put in place."""
        target = self.target
        for source in self.sources:
            if any(ours.overlaps(source) for ours in (target, self.folder, *self.sidecars)):
                raise ValueError(
                    f"refusing to write {target}: it would overwrite its own input, {source}"
                )
        if not self.manifest.exists():
            ours = rf"({locks.NAME}|lock|unfinished\.json|(new|statistics)/[0-9a-f]{{32}})(/.*)?"
            if not all(re.fullmatch(ours, name) for name in self.folder.files()):
                raise FileExistsError(f"{self.folder} is in the way, and is not xwave's; move it")
        half_copied = self._notes().get("publishing") and not target.is_store()
        if not target.exists() or half_copied:
            return
        if target.is_folder():
            fs, path = target.resolved()
            if self.as_store and not fs.ls(path):
                return
            if not (self.as_store and target.is_store()):
                what = "a folder that is no zarr store" if self.as_store else "a folder"
                raise FileExistsError(f"{target} exists and is {what}, which is never replaced")
        if not self.overwrite:
            raise FileExistsError(
                f"{target} exists; to replace it, use overwrite=True or --overwrite"
            )

    @contextmanager
    def building(self, job: Job | None = None) -> Iterator[None]:
        """Hold the path while the caller builds the result, and then publish it.

        A store is built in `new`, where what the same `job` has left is kept. With no job, it is
        `file` and its sidecars, which cannot be resumed and so leave nothing if they fail.
        """
        self.check()
        try:
            with self._locked() as lock:
                self.check()  # the lock's last holder may just have published
                self._begin(job)
                try:
                    yield
                    self.check()  # hours may have passed
                    lock.confirm()
                    self._publish(lock)
                except BaseException as error:
                    if job is None and not isinstance(error, locks.Busy):
                        self._discard()
                    raise
                self._discard()
        except locks.Busy as advice:
            raise FileExistsError(f"another save is writing {self.target}: {advice}") from None

    @contextmanager
    def _locked(self) -> Iterator[locks.Lease]:
        claims = self.folder / locks.NAME
        try:
            lease = locks.Lease(claims)
            try:
                yield lease
            finally:
                lease.release()
        finally:
            for folder in (claims, self.folder) if self.folder.local else ():
                with suppress(OSError):  # unless it is empty
                    os.rmdir(folder.url)

    @property
    def file(self) -> str:
        """Where to build a result that is one file."""
        return (self.scratch / "result").url

    def _begin(self, job: Job | None) -> None:
        earlier = Job(**noted) if (noted := self._notes().get("job")) else None
        resumes = job and job.input and earlier == job
        if earlier and not resumes and not self.overwrite and self.new.files():
            if earlier.input is not None:
                same = job and earlier.input == job.input
                changed = "its input has"
                if same or not job:
                    changed = "the code, the input or the arguments have"
                raise ValueError(
                    f"cannot resume the unfinished {self.target}: {changed} changed. "
                    f"To start again, use overwrite=True or --overwrite, or delete {self.folder}"
                )
            _checks.warn(
                f"starting the unfinished {self.target} again, since its input cannot be shown to "
                "be unchanged. A save resumes if its input is files or stores that have dates."
            )
        (self.folder / "scratch").remove()
        if not resumes:
            self.new.remove()
            self.statistics.remove()
            self._note(job=job and job._asdict())
        if self.folder.local:
            os.makedirs(self.scratch.url)
        else:
            own = fingerprint(*job) if job and job.input else uuid.uuid4().hex
            self.new, self.statistics = self.new / own, self.statistics / own

    def _publish(self, lease: locks.Lease) -> None:
        if not self.target.local:
            self._copy_over(lease)
            return
        if self.as_store:
            self._swap_store()
        else:
            self._swap_file()
        sync(os.path.dirname(self.target.url))

    def _swap_file(self) -> None:
        endings = [name.removeprefix("result") for name in os.listdir(self.scratch.url)]
        for ending in endings:
            sync(self.file + ending)
        rename(self.file, self.target.url)
        for sidecar in self.sidecars:
            sidecar.remove()
        for ending in filter(None, endings):
            rename(self.file + ending, self.target.url + ending)

    def _swap_store(self) -> None:
        for folder, _, _ in os.walk(self.new.url):  # the writer has synced the files
            sync(folder)
        old = self.folder / "old"
        if replacing := self.target.exists():
            old.remove()
            rename(self.target.url, old.url)
        try:
            rename(self.new.url, self.target.url)
        except BaseException:
            if replacing and not self.target.exists():
                rename(old.url, self.target.url)
            raise

    def _copy_over(self, lease: locks.Lease) -> None:
        """Object stores cannot rename. Metadata goes first and comes last, so no mixture opens."""
        self._note(publishing=True)
        old, new = list(self.target.files()), self.new.files()
        self.target.remove(filter(_is_metadata, old))
        self.target.remove(name for name in old if not _is_metadata(name))
        self.new.copy_to(self.target, [name for name in new if not _is_metadata(name)])
        copied = self.target.files()
        for name, info in new.items():
            if not _is_metadata(name) and copied.get(name, {}).get("size") != info["size"]:
                raise OSError(f"{self.target / name} was not copied whole; run the same save again")
        lease.confirm()  # copying may take long
        self.new.copy_to(self.target, [n for n in new if _is_metadata(n) and n != "zarr.json"])
        self.new.copy_to(self.target, ["zarr.json"])

    def _discard(self) -> None:
        # The manifest goes last: without it the folder would not be known as ours.
        for part in ("new", "old", "scratch", "statistics", "lock", "unfinished.json"):
            (self.folder / part).remove()
