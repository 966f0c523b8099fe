"""Writing zarr so that it can be resumed: each chunk whole or not at all, the metadata last."""

import itertools
import json
import os
import re
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial

import numpy as np
import xarray as xr
from numcodecs import CRC32C, Blosc
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from xwave.chunked.computing import Memory
from xwave.chunked.graph import Array, LazyArray, block_shape, fingerprint
from xwave.chunked.layers import describing, placeholder
from xwave.chunked.planes import chunked_as
from xwave.io.chunking import good_chunks
from xwave.io.formats.zarr import attrs as zarr_attrs
from xwave.io.formats.zarr import whole
from xwave.io.location import ZARR_MARKERS, Location, rename
from xwave.io.writing.sinks import Sink, store
from xwave.io.writing.staging import sync
from xwave.kernels.grid import Index, Place, regular
from xwave.kernels.window import compact
from xwave.transforms.axes import choose_dims
from xwave.transforms.labels import fresh_coords

# Blosc cannot take a larger buffer.
MAX_CHUNK_BYTES = 2**31 - 2**10
_BLOSC_HEADER = 16
_FOLDERS_IN_VIEW = 1024


def codecs(dtype: np.dtype) -> list[BloscCodec | Crc32cCodec]:
    """What `_write_block` does, in zarr's words."""
    return [BloscCodec(**whole.BLOSC, shuffle="shuffle", typesize=dtype.itemsize), Crc32cCodec()]


def in_regular_chunks(variable: xr.Variable) -> LazyArray:
    """The values as a dask array whose chunks zarr can store, one for one."""
    sizes = [max(chunks) for chunks in variable.chunks] if variable.chunks else None
    if sizes is None or np.prod(sizes, dtype=float) * variable.dtype.itemsize > MAX_CHUNK_BYTES:
        image = xr.DataArray(variable)
        chosen = good_chunks(image.sizes, choose_dims(image, None), {})
        sizes = [1 if dim == "scale" else chosen[dim] for dim in variable.dims]
    return chunked_as(variable.data, tuple(map(regular, variable.shape, sizes)))


def _check_name(name: Hashable) -> None:
    reserved = (".", "..", ".zattrs", ".zmetadata", *ZARR_MARKERS)
    if not isinstance(name, str) or not name or name in reserved or re.search(r"[/\\\0]", name):
        raise ValueError(f"zarr cannot store a variable or group named {name!r}; rename it")


def label_encoding(dataset: xr.Dataset, name: Hashable) -> dict[str, object]:
    """What is kept of a variable's encoding: the units of times, and the name of its CRS."""
    own = dataset.variables[name].encoding
    encoding = {k: v for k, v in own.items() if k == "grid_mapping" and v in dataset.coords}
    if name in dataset.coords:
        encoding |= fresh_coords(dataset).variables[name].encoding
    # xarray reads months and years, in some calendars, but cannot write them.
    if re.match(r"\s*(month|year|common_year)", str(encoding.get("units")), re.I):
        del encoding["units"]
    return encoding


def is_large(dataset: xr.Dataset, name: Hashable) -> bool:
    """Whether tasks write the variable. xarray writes the others."""
    variable = dataset.variables[name]
    numbers = variable.ndim and variable.size and variable.dtype.kind in "biufc"
    return bool(numbers) and name not in dataset.xindexes


class Plan:
    """A tree, split into its large arrays and everything else, which xarray encodes in memory."""

    def __init__(self, tree: xr.DataTree) -> None:
        self.arrays: dict[str, LazyArray] = {}
        nodes = {node.path: self._hollowed(node) for node in tree.subtree}
        files: dict[str, Buffer] = {}
        with warnings.catch_warnings(), describing():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            xr.DataTree.from_dict(nodes).to_zarr(
                MemoryStore(files), mode="w", zarr_format=3, compute=False, write_empty_chunks=True
            )
        self._describe(files)
        self.files = {name: bytes(buffer.to_bytes()) for name, buffer in files.items()}
        for name, text in list(self.files.items()):
            if name.endswith("zarr.json") and json.loads(text)["node_type"] == "array":
                self.files[name.removesuffix("zarr.json") + whole.MARKER] = whole.MARKER_TEXT

    def _describe(self, files: dict[str, Buffer]) -> None:
        """Add to the metadata that xarray has written."""

    def _stages(self, location: Location) -> Iterator[dict[str, LazyArray]]:
        """The arrays to write. Those of one stage may be read from the stages before."""
        yield self.arrays

    def _hollowed(self, node: xr.DataTree) -> xr.Dataset:
        dataset = node.to_dataset(inherit=False)
        for child in node.children:
            _check_name(child)
        variables: dict[Hashable, xr.Variable] = {}
        for name, variable in dataset.variables.items():
            _check_name(name)
            encoding = label_encoding(dataset, name)
            if is_large(dataset, name):
                array = self.arrays[f"{node.path}/{name}".strip("/")] = in_regular_chunks(variable)
                data: Array = placeholder(array.shape, array.dtype)
                encoding |= {"compressors": codecs(variable.dtype), "chunks": block_shape(array)}
            else:
                data = variable.to_numpy()
                data = (
                    data.astype(object) if data.dtype.kind == "U" else data
                )  # format 3 has no "U"
            variables[name] = xr.Variable(
                variable.dims, data, zarr_attrs.encoded(variable.attrs), encoding
            )
        own = {name: variables.pop(name) for name in dataset.coords}
        return xr.Dataset(variables, own, zarr_attrs.encoded(dataset.attrs))

    def fingerprint(self) -> str:
        """Of the layout and the labels."""
        # The root's consolidated metadata comes in no fixed order.
        files = {
            k: json.dumps(json.loads(v), sort_keys=True) if k.endswith("zarr.json") else v
            for k, v in self.files.items()
        }
        return fingerprint(files)

    def write(
        self, location: Location, scratch: Location, statistics: Memory, progress: bool | None
    ) -> None:
        """Write what `location` lacks, and check all of it. `scratch` takes unfinished chunks."""
        # A folder at a time, since a mosaic's whole listing would fill the memory.
        listing = lru_cache(_FOLDERS_IN_VIEW)(lambda folder: (location / folder).names())
        resuming = location.exists()
        for arrays in self._stages(location):
            sinks = [
                Sink(
                    array,
                    partial(
                        _write_block, location / path, scratch, block_shape(array), array.dtype
                    ),
                    partial(_is_intact, location / path, block_shape(array)),
                    partial(_is_present, listing, path) if resuming else None,
                )
                for path, array in arrays.items()
            ]
            store(sinks, progress, statistics)
        for name in sorted(self.files, key=lambda name: name == "zarr.json"):
            (file := location / name).write(self.files[name])
            if file.read() != self.files[name]:
                raise OSError(f"{file} does not hold what was written to it; is the disk full?")
            if file.local:
                sync(file.url)


def _chunk_at(array: Location, shape: Index, place: Place) -> Location:
    return array / "/".join(["c", *(str(s.start // n) for s, n in zip(place, shape))])


def _is_present(listing: Callable[[str], set[str]], path: str, index: Index) -> bool:
    return str(index[-1]) in listing("/".join([path, "c", *map(str, index[:-1])]))


def _checksum(packed: bytes) -> bytes:
    return CRC32C.checksum(packed).to_bytes(4, "little")


def _is_intact(array: Location, shape: Index, place: Place, written: int | None) -> bool:
    """Whether a chunk is whole; if so, it is now safe on the disk too."""
    chunk = _chunk_at(array, shape, place)
    try:
        data = chunk.read()
    except FileNotFoundError:
        return False
    # Four zeros are the checksum of nothing.
    if len(data) < _BLOSC_HEADER + 4 or _checksum(data[:-4]) != data[-4:]:
        return False
    if chunk.local:
        sync(chunk.url)
    return True


def read_region(array: Location, shape: Index, dtype: np.dtype, place: Place) -> np.ndarray:
    """From the chunks of that `shape` which `_write_block` has written."""
    ranges = (range(s.start // n * n, s.stop, n) for s, n in zip(place, shape))
    out = np.empty([s.stop - s.start for s in place], dtype)
    for corner in itertools.product(*ranges):
        part = [slice(max(c, s.start), min(c + n, s.stop)) for c, n, s in zip(corner, shape, place)]
        packed = _chunk_at(array, shape, tuple(part)).read()[:-4]
        block = np.frombuffer(Blosc().decode(packed), dtype.newbyteorder("<")).reshape(shape)
        here, there = (
            tuple(slice(p.start - first, p.stop - first) for p, first in zip(part, firsts))
            for firsts in ([s.start for s in place], corner)
        )
        out[here] = block[there]
    return out


def _encoded(block: np.ndarray, shape: Index, dtype: np.dtype) -> tuple[bytes, bytes]:
    """The bytes of a chunk, and their checksum."""
    if block.shape != shape:
        block = np.pad(block, [(0, full - n) for full, n in zip(shape, block.shape)])
    values = np.ascontiguousarray(block, dtype.newbyteorder("<"))
    packed = Blosc(**whole.BLOSC, shuffle=Blosc.SHUFFLE).encode(values)
    return packed, _checksum(packed)


@lru_cache(maxsize=16)
def _encoded_constant(value: bytes, shape: Index, dtype: np.dtype) -> tuple[bytes, bytes]:
    return _encoded(np.broadcast_to(np.frombuffer(value, dtype), shape), shape, dtype)


def _write_block(
    array: Location,
    scratch: Location,
    shape: Index,
    dtype: np.dtype,
    place: Place,
    block: np.ndarray,
) -> None:
    """Straight from the task: zarr's own pipeline copies each chunk several times.

    Empty chunks are written too, so that a chunk's presence proves that it is done.
    """
    block = np.ma.filled(block, np.nan) if block.dtype.kind == "f" else block
    if (one := compact(block)).size == 1 and block.shape == shape:  # as empty sky comes
        packed, checksum = _encoded_constant(one.astype(dtype).tobytes(), shape, dtype)
    else:
        packed, checksum = _encoded(block, shape, dtype)
    chunk = _chunk_at(array, shape, place)
    if chunk.local:
        with open(unfinished := (scratch / uuid.uuid4().hex).url, "wb") as file:
            file.writelines([packed, checksum])
        os.makedirs(os.path.dirname(chunk.url), exist_ok=True)
        rename(unfinished, chunk.url)
    else:
        chunk.write(packed + checksum)
