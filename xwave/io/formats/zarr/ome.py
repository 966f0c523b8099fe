"""An image as OME-Zarr 0.5, with coarser levels. It stays a group that xarray opens."""

import warnings
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from xwave.chunked.graph import LazyArray, block_shape, generate
from xwave.io.formats.tiff import microscopy
from xwave.io.formats.zarr.reader import OWN_ORDER
from xwave.io.formats.zarr.writer import Plan, codecs, read_region
from xwave.io.location import Location
from xwave.kernels.grid import Index, Place, regular
from xwave.transforms import axes

_SMALL = 256  # the longest side of the coarsest level
_LEVELS = "xwave_levels"
_RESERVED = ("labels", "OME", _LEVELS)  # paths that mean something else
_OF_VALUES = ("units", "_FillValue")  # attributes that hold for every level
_TYPES = {"T": "time", "C": "channel"}
_UNITS = {
    "µm": "micrometer", "nm": "nanometer", "mm": "millimeter", "cm": "centimeter", "m": "meter",
    "km": "kilometer", "Å": "angstrom", "in": "inch", "meter": "meter", "metre": "meter",
    "s": "second", "ms": "millisecond", "min": "minute", "h": "hour", "day": "day",
}  # fmt: skip


def layout(tree: xr.DataTree) -> dict[Hashable, str] | None:
    """The letter of each dimension, in OME's order; None if the tree is not one such image."""
    if tree.children or len(tree.data_vars) != 1 or "xwave_format" in tree.attrs:
        return None
    (image,) = tree.data_vars.values()
    plane = axes.spatial_pair(image.dims) or axes.choose_dims(image, None)
    leading = tuple(dim for dim in image.dims if dim not in plane)
    letters = microscopy.letters(image, leading)
    if len(plane) != 2 or letters is None or image.dtype.kind not in "biuf":
        return None
    pairs = zip((*leading, *plane), letters + "YX")
    return dict(sorted(pairs, key=lambda pair: "TCZYX".index(pair[1])))


def _halved(values: np.ndarray) -> np.ndarray:
    """Means of 2×2 samples. Integers may be labels, so they are picked."""
    if values.dtype.kind != "f":
        return values[..., ::2, ::2]
    known = np.isfinite(values)
    sums = np.stack([np.where(known, values, 0), known.astype(values.dtype)])
    for axis in (-2, -1):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], 2), axis)
    return sums[0] / np.where(sums[1], sums[1], np.nan)


def _coarser(
    finer: Location, shape: Index, chunk: Index, dtype: np.dtype, place: Place
) -> np.ndarray:
    doubled = (slice(2 * s.start, min(2 * s.stop, n)) for s, n in zip(place[-2:], shape[-2:]))
    return _halved(read_region(finer, chunk, dtype, (*place[:-2], *doubled)))


class OmePlan(Plan):
    """Each level is made from the one before, as that lies on the disk."""

    def __init__(self, tree: xr.DataTree, letters: dict[Hashable, str]) -> None:
        ((name, image),) = tree.data_vars.items()
        self._title, self._letters, self._image = str(name), letters, image.transpose(*letters)
        self._name = f"{name}_image" if name in _RESERVED else str(name)
        self._shapes = [self._image.shape]
        while max((shape := self._shapes[-1])[-2:]) > _SMALL:
            self._shapes.append((*shape[:-2], *(-(-n // 2) for n in shape[-2:])))
        dataset = tree.to_dataset().drop_vars([name]).assign({self._name: self._image})
        super().__init__(xr.DataTree(dataset.assign_attrs({OWN_ORDER: list(map(str, image.dims))})))

    def _path(self, level: int) -> str:
        return f"{_LEVELS}/{level}" if level else self._name

    def _multiscale(self) -> dict[str, Any]:
        image, order = self._image, "".join(self._letters.values())
        sizes, spacing = microscopy.sizes_of(image, order), axes.steps(image.coords, image.dims)
        described, steps, origins = [], [], []
        for dim, letter in self._letters.items():
            plain = spacing.get(dim) if letter != "C" else None
            step, unit = sizes.get(letter, (plain if isinstance(plain, float) else 1.0, ""))
            described.append({"name": str(dim), "type": _TYPES.get(letter, "space")})
            described[-1] |= {"unit": _UNITS[unit]} if unit in _UNITS else {}
            numbers = letter != "C" and dim in image.coords and image[dim].dtype.kind in "iuf"
            if numbers and image.sizes[dim] == 1:
                unit = microscopy.symbol(image[dim].attrs.get("units"))
                described[-1] |= {"unit": _UNITS[unit]} if unit in _UNITS else {}
            first, last = image[dim].to_numpy()[[0, -1]].astype(float) if numbers else (0.0, 0.0)
            steps.append(float(-step if last < first else step))
            origins.append(float(first))
        datasets = []
        for level in range(len(self._shapes)):
            factors = np.array([1] * (image.ndim - 2) + [2**level] * 2)
            shifts = (factors - 1) / 2 * (image.dtype.kind == "f")
            changes = [
                {"type": "scale", "scale": (factors * steps).tolist()},
                {"type": "translation", "translation": (shifts * steps + origins).tolist()},
            ]
            datasets.append({"path": self._path(level), "coordinateTransformations": changes})
        return {"name": self._title, "axes": described, "datasets": datasets}

    def _describe(self, files: dict[str, Buffer]) -> None:
        store, finest = MemoryStore(files), self.arrays[self._name]
        root = zarr.open_group(store, mode="r+", use_consolidated=False)
        root.attrs["ome"] = {"version": "0.5", "multiscales": [self._multiscale()]}
        described = root[self._name].attrs
        for level, shape in list(enumerate(self._shapes))[1:]:
            root.create_array(
                self._path(level), shape=shape, chunks=self._chunk(shape), dtype=finest.dtype,
                compressors=codecs(finest.dtype), dimension_names=list(map(str, self._letters)),
                attributes={key: value for key, value in described.items() if key in _OF_VALUES},
            )  # fmt: skip
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(store)

    def _chunk(self, shape: Index) -> Index:
        return tuple(map(min, block_shape(self.arrays[self._name]), shape))

    def _stages(self, location: Location) -> Iterator[dict[str, LazyArray]]:
        yield self.arrays
        dtype = self.arrays[self._name].dtype.newbyteorder("=")
        for level, (finer, shape) in enumerate(zip(self._shapes, self._shapes[1:])):
            make = partial(_coarser, location / self._path(level), finer, self._chunk(finer), dtype)
            chunks = tuple(map(regular, shape, self._chunk(shape)))
            yield {self._path(level + 1): generate(make, chunks, dtype)}
