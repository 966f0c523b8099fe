"""What a result is computed from: so that it never replaces that, nor resumes after a change."""

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from types import FunctionType, ModuleType

import cloudpickle
import numpy as np
import xarray as xr
import zarr
from fsspec.spec import AbstractBufferedFile
from xarray.backends.file_manager import FileManager
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from xwave.chunked.computing import contents
from xwave.chunked.graph import fingerprint
from xwave.io.arrays import FileArray
from xwave.io.location import Location
from xwave.io.streams import Stream

# Code from these reads nothing but what it is handed, which the walk sees.
_PLAIN = re.compile(
    r"(builtins|_?(collections|functools|operator|thread|abc|weakref)|copyreg|itertools|typing|enum"
    r"|threading|datetime|pathlib|cloudpickle|cy?toolz|toolz|tlz|numpy|pandas|dask|xarray|xwave"
    r"|rioxarray|rasterio|affine|netCDF4|h5netcdf|cftime|scipy)(\.|$)"
)


class _Walker(cloudpickle.Pickler):
    """It shows `visit` every object that it meets, which says whether to look inside."""

    def __init__(self, visit: Callable[[object], bool]) -> None:
        super().__init__(io.BytesIO())
        self.visit = visit

    def persistent_id(self, item: object) -> int | None:
        return None if self.visit(item) else 0


@dataclass
class Inputs:
    files: set[Location] = field(default_factory=set)  # read when the result is computed
    origins: set[Location] = field(default_factory=set)  # read already, into memory
    values: list[np.ndarray] = field(default_factory=list)  # in memory, at the graph's roots
    opaque: bool = False  # whether anything is read in a way that cannot be seen into

    @classmethod
    def of(cls, items: Iterable[object]) -> "Inputs":
        """Of xarray objects; anything else among `items` is passed over."""
        inputs, parts = cls(), [part for item in items for part in _parts(item)]
        for part in parts:
            for source in (part.encoding.get("source"), *part.encoding.get("companions", ())):
                if isinstance(source, str) and source:
                    inputs.origins.add(Location.of(source))
        lazy = [part.data for part in parts if isinstance(part, xr.Variable) and part.chunks]
        lazy = [getattr(data, "magnitude", data) for data in lazy]
        for layer, at_root in contents(lazy):
            try:
                _Walker(partial(inputs._visit, at_root=at_root)).dump(layer)
            except Exception:  # a user's task may hold what cannot be pickled, such as a lock
                inputs.opaque |= at_root
        return inputs

    @property
    def locations(self) -> list[Location]:
        return sorted(self.files | self.origins, key=str)

    def stamp(self) -> str | None:
        """Changes when the input does. None if that cannot be promised."""
        stamps = [file.stamp() for file in sorted(self.files, key=str)]
        return None if self.opaque or None in stamps else fingerprint(stamps, self.values)

    def _visit(self, item: object, at_root: bool) -> bool:
        """Note one object of a graph, and say whether to look inside it."""
        if isinstance(item, FileArray):
            self.files.update(item.locations())
        elif isinstance(item, Stream):
            self.files.add(item.location)
        elif isinstance(item, zarr.Array):
            self._add(_of_store(item.store, item.path))
        elif isinstance(item, AbstractBufferedFile):
            self._add(Location.on(item.fs, item.path))
        elif isinstance(item, FileManager):
            self._add_opened(next(iter(getattr(item, "_args", ())), None))
        elif isinstance(item, np.memmap) and item.filename:
            self._add(Location.of(item.filename))
        elif isinstance(item, np.ndarray):
            self.values += [item] * at_root
        else:
            if at_root:
                self._add_unknown(item)
            return True
        return False

    def _add(self, location: Location | None) -> None:
        if location:
            self.files.add(location)
        else:
            self.opaque = True

    def _add_opened(self, file: object) -> None:
        if isinstance(file, str | os.PathLike):
            self._add(Location.of(file))
        elif isinstance(stream := getattr(file, "stream", None), Stream):
            self._add(stream.location)
        else:
            fs, path = getattr(file, "fs", None), getattr(file, "path", None)
            self._add(Location.on(fs, path) if fs and path else None)

    def _add_unknown(self, item: object) -> None:
        """A task with no input gets its values from somewhere: a path, or code of the user's."""
        path = item if isinstance(item, str | os.PathLike) else _file_name(item)
        if path is not None and os.path.isfile(path):
            self.files.add(Location.of(path))
        named = item if isinstance(item, type | FunctionType) else type(item)
        module = item.__name__ if isinstance(item, ModuleType) else named.__module__
        if not _PLAIN.match(module or ""):
            self.opaque = True


def _file_name(item: object) -> str | None:
    """Of an open HDF5 dataset."""
    return item.file.filename if type(item).__module__.startswith("h5py._hl.dataset") else None  # type: ignore[attr-defined]


def _parts(item: object) -> Iterator[xr.Variable | xr.Dataset | xr.DataTree]:
    if isinstance(item, xr.DataArray):
        yield from (item.variable, *item.coords.variables.values())
    elif isinstance(item, xr.Dataset | xr.DataTree):
        for node in item.subtree if isinstance(item, xr.DataTree) else [item]:
            yield from (node, *node.variables.values())


def _of_store(store: object, path: str) -> Location | None:
    if isinstance(store, WrapperStore):
        return _of_store(store._store, path)
    if isinstance(store, LocalStore):
        return Location.of(store.root) / path
    if isinstance(store, ZipStore):
        return Location.of(store.path)
    if isinstance(store, FsspecStore):
        return Location.on(store.fs, f"{store.path}/{path}".rstrip("/"))
    return None


# A catalogue cannot carry its inputs itself: pandas drops attrs when tables are joined.
_searched: dict[Location, int | None] = {}


def _changed_at(location: Location) -> int | None:
    return os.stat(location.url).st_mtime_ns if os.path.isfile(location.url) else None


def note_searched(*items: object) -> None:
    """Remember the local files that a catalogue is made from."""
    for location in Inputs.of(items).locations:
        if "::" in location.url:
            location = location.underlying()
        if location.local:
            _searched[location] = _changed_at(location)


def searched() -> list[Location]:
    """The files that this process has made catalogues from, and that are still as they were."""
    return [
        location
        for location, time in list(_searched.items())
        if os.path.exists(location.url) and _changed_at(location) == time
    ]
