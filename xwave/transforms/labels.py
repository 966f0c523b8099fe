"""From a DataArray to a bare array with the transformed dimensions last, and back."""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.planes import plain
from xwave.transforms import gaps, quantities
from xwave.transforms.axes import Dims, dims_to_transform

# These describe the stored input. Applied to wavelet coefficients they would corrupt them.
_PACKING = {*gaps.PACKING, "actual_range", *gaps.DECLARATIONS}
# rioxarray finds the CRS by grid_mapping, and `save` guards the files that the others name.
_KEPT_ENCODING = ("grid_mapping", "source", "companions")
# The arguments that are in the data's units: values like its own, and differences of them.
_LEVELS = ("offset", "restored")
_IN_UNITS = (*_LEVELS, "sigma", "gain", "read_noise")


def check_values(image: xr.DataArray, what: str = "the data") -> None:
    if image.dtype.kind not in "biuf" or image.dtype.itemsize > 8:
        remedy = {
            "c": "complex: take .real and .imag one at a time",
            "f": "too wide: convert with .astype('float64')",
        }.get(image.dtype.kind, "not numeric: convert with .astype(float)")
        raise TypeError(f"{what} must be real numbers, but dtype {image.dtype} is {remedy}")
    if any(math.isnan(n) for n in image.shape):
        raise ValueError(f"{what} has unknown chunk sizes; call .data.compute_chunk_sizes() first")
    if image.ndim == 0 or image.size == 0:
        raise ValueError(f"{what} is empty or a scalar, with shape {image.shape}; it needs samples")


def fresh_coords(source: xr.DataArray | xr.Dataset) -> xr.Coordinates:
    """Coordinates without the codecs and chunking of the store that they came from."""
    fresh = source.coords.to_dataset().copy(deep=False)
    for variable in fresh.variables.values():
        kept = ("units", "calendar") if variable.dtype.kind in "mMO" else ()
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
    return fresh.coords


def _transposed(array: Array, order: Sequence[int]) -> Array:
    return array if list(order) == sorted(order) else array.transpose(order)


@dataclass(frozen=True)
class Labels:
    """All that an image has beside its values."""

    order: tuple[Hashable, ...]  # the dimensions as the user had them
    dims: tuple[Hashable, ...]  # those transformed
    coords: xr.Coordinates
    attrs: dict[Hashable, object]
    name: Hashable
    encoding: dict[Hashable, object]
    with_unit: Callable[[Array], Any] | None = None  # if the image was a pint quantity
    difference_units: str | None = None  # if they are not the image's own

    @classmethod
    def of(cls, image: xr.DataArray, dims: tuple[Hashable, ...]) -> "Labels":
        with_unit, image = quantities.with_unit_of(image), quantities.without_unit(image)
        coords = fresh_coords(image)
        attrs = {key: value for key, value in image.attrs.items() if key not in _PACKING}
        # xarray names an unnamed array after its dask key, which says nothing of the data.
        name = None if re.search(r"-[0-9a-f]{32}$", str(image.name)) else image.name
        encoding = {k: v for k, v in image.encoding.items() if k in _KEPT_ENCODING}
        difference = quantities.difference_of(str(attrs["units"])) if with_unit else None
        return cls(image.dims, dims, coords, attrs, name, encoding, with_unit, difference)

    @property
    def batch(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.order if dim not in self.dims)

    def bare(self, variable: xr.DataArray, lead: tuple[str, ...] = ()) -> Array:
        order = variable.get_axis_num((*lead, *self.batch, *self.dims))
        return _transposed(plain(quantities.without_unit(variable).data), order)

    def variable(self, array: Array, lead: tuple[str, ...] = ()) -> xr.Variable:
        """A bare array, with the dimensions `lead` in front, in the user's order again."""
        ours, theirs = (*lead, *self.batch, *self.dims), (*lead, *self.order)
        array = _transposed(array, [ours.index(dim) for dim in theirs])
        variable = xr.Variable(theirs, array, dict(self.attrs))
        if array.dtype == bool:
            variable.attrs.pop("units", None)
        variable.encoding = dict(self.encoding)
        return variable

    def image(self, array: Array) -> xr.DataArray:
        variable = self.variable(array)
        if self.with_unit:
            variable.data = self.with_unit(variable.data)
            del variable.attrs["units"]
        image = xr.DataArray(variable, self.coords, name=self.name)
        image.encoding = variable.encoding
        return image

    def of_differences(self) -> "Labels":
        """For a detail plane or a σ."""
        if self.difference_units in (None, self.attrs.get("units")):
            return self
        return replace(self, attrs=self.attrs | {"units": self.difference_units}, with_unit=None)

    def without_units(self) -> "Labels":
        attrs = {key: value for key, value in self.attrs.items() if key != "units"}
        return replace(self, attrs=attrs, with_unit=None, difference_units=None)

    def batch_coords(self) -> dict[Hashable, xr.DataArray]:
        return {k: c for k, c in self.coords.items() if not set(c.dims) & set(self.dims)}

    def _in_own_units(self, other: Any, what: str) -> Any:
        units = self.attrs.get("units")
        if what == "exposure":  # only its ratios matter
            return quantities.bare(other)
        other = quantities.magnitude(
            other, units if what in _IN_UNITS else None, what, what in _LEVELS
        )
        theirs = other.attrs.get("units") if isinstance(other, xr.DataArray) else None
        # Attrs outlive arithmetic, so they are not sure enough to convert by.
        if (
            what in _IN_UNITS
            and units
            and theirs
            and str(theirs).removeprefix("delta_") != str(units)
        ):
            _checks.warn(f"{what} says that it is in {theirs!r}, but is taken to be in {units!r}")
        return other

    def broadcastable(self, other: ArrayLike, shape: tuple[int, ...], what: str) -> Array:
        """`other` as a bare array of the image's rank, of length 1 along dimensions it lacks.

        `shape` is the bare image's. An unlabelled array may have the shape of the image, of its
        transformed dimensions or of its batch.
        """
        sizes = dict(zip((*self.batch, *self.dims), shape))
        other = self._in_own_units(other, what)
        if not isinstance(other, xr.DataArray):
            other = other if hasattr(other, "shape") else np.asarray(other)
            spatial = tuple(dim for dim in self.order if dim in self.dims)
            shapes = {
                dims: tuple(sizes[d] for d in dims)
                for dims in (self.order, spatial, self.batch, ())
            }
            fits = [dims for dims, lengths in shapes.items() if lengths == other.shape]
            if not fits:
                wanted = " or ".join(str(lengths) for lengths in shapes.values() if lengths)
                raise ValueError(f"{what} has shape {other.shape}; it must be {wanted}")
            if len(fits) > 1:
                raise ValueError(f"{what} could lie along {fits[0]} or {fits[1]}; pass a DataArray")
            other = xr.DataArray(other, dims=fits[0])
        if any(sizes.get(dim) != n for dim, n in other.sizes.items()):
            raise ValueError(f"{what} has shape {dict(other.sizes)}, but the image has {sizes}")
        for dim in other.dims:
            known = dim in other.indexes and dim in self.coords.indexes
            if known and not other.indexes[dim].equals(self.coords.indexes[dim]):
                raise ValueError(f"{what} and the image differ in {dim!r}; use .reindex_like first")
        other = gaps.physical(other)
        return self.bare(other.expand_dims([d for d in sizes if d not in other.dims]))


def unwrap(image: xr.DataArray, dims: Dims) -> tuple[Array, Labels]:
    check_values(image)
    labels = Labels.of(image, dims_to_transform(image, dims))
    return labels.bare(gaps.physical(quantities.without_unit(image))), labels
