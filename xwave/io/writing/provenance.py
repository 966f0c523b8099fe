"""What a result is computed from: so that it never replaces that, nor resumes after a change."""

import graphlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from fsspec.spec import AbstractBufferedFile
from xarray.backends.file_manager import FileManager
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from xwave.chunked.computing import graph_of
from xwave.chunked.graph import LazyArray, fingerprint, is_lazy
from xwave.chunked.layers import cullable, essence
from xwave.io.arrays import FileArray, Opened
from xwave.io.formats.tiff.geotiff import open_raster
from xwave.io.location import Location
from xwave.io.streams import Stream
from xwave.io.writing.contents import Digester, is_users, package_of
from xwave.transforms.quantities import is_quantity

# Code from these reads nothing but what it is handed, which the walk sees.
_PLAIN = re.compile(
    r"builtins|_?(collections|functools|operator|thread|abc|weakref)|copyreg|itertools|typing|enum"
    r"|threading|datetime|pathlib|cloudpickle|cy?toolz|toolz|tlz|numpy|pandas|dask|dask_array"
    r"|xarray|xwave|rioxarray|rasterio|affine|netCDF4|h5netcdf|cftime|scipy|zarr|numcodecs"
)
_TOKEN = re.compile(r"[0-9a-f]{32}")  # in dask's names, which may differ for the same work


@cache
def _own_code() -> str:
    """Not the version alone, which stays the same between releases."""
    root = Path(__file__).parents[2]
    files = sorted(file for kind in ("*.py", "*.txt") for file in root.rglob(kind))
    return fingerprint([file.read_bytes() for file in files])


@dataclass
class Inputs:
    files: set[Location] = field(default_factory=set)  # read when the result is computed
    origins: set[Location] = field(default_factory=set)  # read already, into memory
    opaque: bool = False  # whether anything is read in a way that cannot be seen into
    # By the name of each layer of the graph, a digest of its work and of all that goes before.
    digests: dict[str, str] = field(default_factory=dict)
    skies: dict[str, set[str]] = field(default_factory=dict)  # and each WCS that goes into it
    values: set[str] = field(default_factory=set)  # of the arrays in memory at the graph's roots
    hashing: bool = False  # whether those are worth reading
    arrays: list[object] = field(default_factory=list)  # the result's own

    @classmethod
    def of(cls, items: Iterable[object], hashing: bool = False) -> "Inputs":
        """Of xarray objects; anything else among `items` is passed over."""
        inputs = cls(hashing=hashing)
        for part in (part for item in items for part in _parts(item)):
            for source in (part.encoding.get("source"), *part.encoding.get("companions", ())):
                if isinstance(source, str) and source:
                    inputs.origins.update(_with_files_behind(source))
            if isinstance(part, xr.Variable) and not isinstance(part, xr.IndexVariable):
                data: Any = part._data  # `.data` would load an array that is read lazily
                inputs.arrays.append(data.magnitude if is_quantity(data) else data)
        inputs._read_graph([array for array in inputs.arrays if is_lazy(array)])
        return inputs

    @property
    def locations(self) -> list[Location]:
        return sorted(self.files | self.origins, key=str)

    def program(self) -> str:
        """Changes with the arguments, the values in memory, the user's code, and xwave's."""
        walk = _Walk(self, set(), at_root=True)
        own = [self.digests[_name_of(a)] if is_lazy(a) else walk.digest(a) for a in self.arrays]
        return fingerprint(own, _own_code())

    def stamp(self) -> str | None:
        """Changes when the files do. None if that cannot be promised."""
        stamps = [file.stamp() for file in sorted(self.files, key=str)]
        return None if self.opaque or None in stamps else fingerprint(stamps, sorted(self.values))

    @contextmanager
    def unchanged(self, stamp: str | None = None) -> Iterator[None]:
        """Fail at the end if the files have changed meanwhile; stores too, given their `stamp`."""
        marks = {f: f.mark() for f in self.files if f.local and os.path.isfile(f.url)}
        yield
        if any(f.mark() != mark for f, mark in marks.items()) or stamp not in (
            None,
            stamp and self.stamp(),
        ):
            raise OSError(
                "the input changed while the result was computed; open it again and repeat"
            )

    def _read_graph(self, arrays: list[LazyArray]) -> None:
        graph = graph_of(arrays)
        tokens = {token for name in graph.layers for token in _TOKEN.findall(name)}
        walks: dict[int, tuple[object, _Walk, str]] = {}  # a pass's copy of a layer is read once
        for name in graphlib.TopologicalSorter(graph.dependencies).static_order():
            needs, content = graph.dependencies[name], essence(graph.layers[name])
            if id(content) not in walks:
                walk = _Walk(self, tokens, at_root=not needs)
                walks[id(content)] = content, walk, walk.digest(content)
            _, walk, digest = walks[id(content)]
            # A copy's inputs are copies, whose names have an ending more than it knows of.
            ending = name[-33:]
            known = (
                next((n for n in (each + ending, each) if n in needs), "") for each in walk.names
            )
            before = [self.digests.get(each) for each in known]
            self.digests[name] = fingerprint(digest, before, sorted(self.digests[n] for n in needs))
            self.skies[name] = walk.skies.union(*(self.skies[n] for n in needs))


def _name_of(array: object) -> str:
    return cullable(array).name


class _Walk:
    """Through one layer. It notes the files that are read, and the dask names that are used."""

    def __init__(self, inputs: Inputs, tokens: set[str], at_root: bool) -> None:
        self.inputs, self.tokens, self.at_root = inputs, tokens, at_root
        self.names: dict[str, int] = {}
        self.skies: set[str] = set()
        self._users_code = False

    def digest(self, item: object) -> str:
        try:
            return Digester(self._substitute)(item)
        except Exception:  # a user's task may hold what cannot be looked into, such as a socket
            self.inputs.opaque = True
            return ""

    def _substitute(self, item: object) -> object:
        if isinstance(item, str) and (item in self.names or self.tokens & {*_TOKEN.findall(item)}):
            return self.names.setdefault(item, len(self.names))
        if isinstance(item, FileArray):
            self.inputs.files.update(item.locations())
            if not isinstance(item, Opened):
                return item
            self.skies.update(filter(None, [item.sky]))
            return item.values, item.gaps, item.mask
        if isinstance(item, Location):  # without its credentials, which may have been renewed
            return item.url
        if isinstance(item, Stream):
            return self._add([item.location])
        if isinstance(item, zarr.Array):
            return self._add(_of_store(item.store, item.path)), item.metadata.to_dict()
        if isinstance(item, AbstractBufferedFile):
            return self._add([Location.on(item.fs, item.path)])
        if isinstance(item, FileManager):
            return self._add(_of_file(next(iter(getattr(item, "_args", ())), None)))
        if isinstance(item, np.memmap) and item.filename:
            self._add([Location.of(item.filename)])
            return item.filename, item.offset, item.shape, item.strides, item.dtype, _start(item)
        if type(item) is np.ndarray and not item.dtype.hasobject:
            digest = fingerprint(item) if self.inputs.hashing else ""
            self.inputs.values.update([digest] * self.at_root)
            return digest.encode()
        if type(item).__module__ == "h5py._hl.dataset":
            self.inputs.opaque = True  # it may be open for writing
            return self._add(_of_hdf5(item))
        self._note_unknown(item)
        return item

    def _add(self, locations: list[Location]) -> list[str]:
        self.inputs.files.update(locations)
        self.inputs.opaque |= not locations
        return [location.url for location in locations]

    def _note_unknown(self, item: object) -> None:
        """A task with no input gets its values from somewhere: a path, or code of the user's."""
        self._users_code |= is_users(item)
        named = isinstance(item, str | os.PathLike) and (self.at_root or self._users_code)
        if named and os.path.isfile(item):  # type: ignore[arg-type]
            self._add([Location.of(item)])  # type: ignore[arg-type]
        if self.at_root and not _PLAIN.fullmatch(package_of(item)):
            self.inputs.opaque = True


def _start(view: np.ndarray) -> int:
    """Where a view begins, in the array that it is of."""
    whole = view
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    return view.ctypes.data - whole.ctypes.data


def _with_files_behind(path: str) -> list[Location]:
    """A file, and all that GDAL reads for it: a VRT's tiles, at any depth."""
    found = [Location.of(path)]
    for location in found:  # it grows
        is_file = location.local and os.path.isfile(location.url)
        if "rasterio" in sys.modules and is_file and b"<VRTDataset" in location.read(0, 1024):
            with suppress(OSError), open_raster(location.url) as raster:
                found += [each for each in map(Location.of, raster.files) if each not in found]
    return found


def _of_file(file: object) -> list[Location]:
    """What xarray has opened."""
    if isinstance(file, str | os.PathLike):
        return _with_files_behind(os.fspath(file))
    if isinstance(stream := getattr(file, "stream", None), Stream):
        return [stream.location]
    fs, path = getattr(file, "fs", None), getattr(file, "path", None)
    return [Location.on(fs, path)] if fs and path else []


def _of_hdf5(dataset: Any) -> list[Location]:
    own = Path(dataset.file.filename)
    others = (
        [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    )
    return [Location.of(own), *(Location.of(own.parent / name) for name in others if name != ".")]


def _parts(item: object) -> Iterator[xr.Variable | xr.Dataset | xr.DataTree]:
    if isinstance(item, xr.DataArray):
        yield from (item.variable, *item.coords.variables.values())
    elif isinstance(item, xr.Dataset | xr.DataTree):
        for node in item.subtree if isinstance(item, xr.DataTree) else [item]:
            yield from (node, *node.variables.values())


def _of_store(store: object, path: str) -> list[Location]:
    if isinstance(store, WrapperStore):
        return _of_store(store._store, path)
    if isinstance(store, LocalStore):
        return [Location.of(store.root) / path]
    if isinstance(store, ZipStore):
        return [Location.of(store.path)]
    if not isinstance(store, FsspecStore):
        return []
    if (references := getattr(store.fs, "references", None)) is not None:  # kerchunk's
        urls = {each[0] for each in references.values() if isinstance(each, list | tuple)}
        return [Location.of(url) for url in sorted(urls)]
    return [Location.on(store.fs, f"{store.path}/{path}".rstrip("/"))]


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
