"""Writing zarr so that it can be resumed: each chunk whole or not at all, the metadata last."""

import json
import os
import uuid
import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import CRC32C, Blosc
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from xwave.chunked.graph import Array, Index, chunked_as, placeholder, regular
from xwave.chunked.run import Place, Sink, fingerprint, store
from xwave.io.chunking import good_chunks
from xwave.io.location import Location
from xwave.transforms.labels import choose_dims, fresh_coords

_TORN = ".partial"
# Blosc cannot take a larger buffer.
MAX_CHUNK_BYTES = 2**31 - 2**10


_BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 3}


def codecs(dtype: np.dtype) -> list[Any]:
    """What `_write_block` does, in zarr's words."""
    return [BloscCodec(**_BLOSC, shuffle="shuffle", typesize=dtype.itemsize), Crc32cCodec()]


def in_regular_chunks(variable: xr.Variable) -> Array:
    """The values as a dask array whose chunks zarr can store, one for one."""
    sizes = [max(chunks) for chunks in variable.chunks] if variable.chunks else None
    if sizes is None or np.prod(sizes, dtype=float) * variable.dtype.itemsize > MAX_CHUNK_BYTES:
        image = xr.DataArray(variable)
        chosen = good_chunks(image.sizes, choose_dims(image, None), {})
        sizes = [1 if dim == "scale" else chosen[dim] for dim in variable.dims]
    return chunked_as(variable.data, tuple(map(regular, variable.shape, sizes)))


def _json_safe(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _json_safe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


class Plan:
    """A tree, split into its large arrays and everything else, which xarray encodes in memory."""

    def __init__(self, tree: xr.DataTree) -> None:
        self.arrays: dict[str, Array] = {}
        nodes = {node.path: self._hollowed(node) for node in tree.subtree}
        files: dict[str, Any] = {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            xr.DataTree.from_dict(nodes).to_zarr(
                MemoryStore(files), mode="w", zarr_format=3, compute=False
            )
        self.files = {name: bytes(buffer.to_bytes()) for name, buffer in files.items()}

    def _hollowed(self, node: xr.DataTree) -> xr.Dataset:
        dataset = node.to_dataset(inherit=False)
        coords = fresh_coords(dataset).variables
        variables: dict[Hashable, xr.Variable] = {}
        for name, variable in dataset.variables.items():
            if (
                not isinstance(name, str)
                or not name
                or "/" in name
                or name in (".", "..", "zarr.json")
            ):
                raise ValueError(f"zarr cannot store a variable named {name!r}; rename it")
            encoding = dict(coords[name].encoding) if name in coords else {}
            encoding |= {
                k: v for k, v in variable.encoding.items() if k == "grid_mapping" and v in coords
            }
            if (
                variable.ndim
                and variable.size
                and name not in dataset.xindexes
                and variable.dtype.kind in "biufc"
            ):
                array = self.arrays[f"{node.path}/{name}".strip("/")] = in_regular_chunks(variable)
                data = placeholder(array)
                encoding["compressors"] = codecs(variable.dtype)
            else:
                data = variable.to_numpy()
                data = (
                    data.astype(object) if data.dtype.kind == "U" else data
                )  # format 3 has no "U"
            variables[name] = xr.Variable(variable.dims, data, _json_safe(variable.attrs), encoding)
        own = {name: variables.pop(name) for name in coords}
        return xr.Dataset(variables, own, _json_safe(dataset.attrs))

    def fingerprint(self) -> str:
        # The root's consolidated metadata comes in no fixed order.
        files = {
            k: json.dumps(json.loads(v), sort_keys=True) if k.endswith("zarr.json") else v
            for k, v in self.files.items()
        }
        return fingerprint({path: array.name for path, array in self.arrays.items()}, files)

    def write(self, location: Location, progress: bool | None) -> None:
        present = location.files() if location.exists() else {}
        if torn := [f"{location.path}/{name}" for name in present if name.endswith(_TORN)]:
            location.fs.rm(torn)
        done, sinks = {name for name, info in present.items() if info["size"]}, []
        for path, array in self.arrays.items():
            write = partial(_write_block, location / path, array.chunksize, array.dtype)
            sinks.append(Sink(array, write, partial(_is_done, done, path)))
        store(sinks, "writing", progress)
        fs, root = location.fs, location.path
        for name in sorted(self.files, key=lambda name: name == "zarr.json"):
            fs.pipe_file(f"{root}/{name}", self.files[name])


def _is_done(done: set[str], path: str, index: Index) -> bool:
    return "/".join([path, "c", *map(str, index)]) in done


def _write_block(
    array: Location, shape: Index, dtype: np.dtype, place: Place, block: np.ndarray
) -> None:
    """Straight from the task: zarr's own pipeline copies each chunk several times.

    Empty chunks are written too, so that a chunk's presence proves that it is done.
    """
    block = np.ma.filled(block, np.nan) if block.dtype.kind == "f" else block
    if block.shape != shape:
        block = np.pad(block, [(0, full - n) for full, n in zip(shape, block.shape)])
    packed = Blosc(**_BLOSC, shuffle=Blosc.SHUFFLE).encode(
        np.ascontiguousarray(block, dtype.newbyteorder("<"))
    )
    checksum = CRC32C.checksum(packed).to_bytes(4, "little")
    chunk = array / "/".join(["c", *(str(s.start // n) for s, n in zip(place, shape))])
    if not chunk.local:
        chunk.fs.pipe_file(chunk.path, packed + checksum)
        return
    os.makedirs(os.path.dirname(chunk.url), exist_ok=True)
    with open(unfinished := f"{chunk.url}.{uuid.uuid4().hex}{_TORN}", "wb") as file:
        file.writelines([packed, checksum])
    os.replace(unfinished, chunk.url)
