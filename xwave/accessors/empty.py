"""Empty in, empty out: xarray's `map_blocks` learns so what a function returns."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

_Method = TypeVar("_Method", bound=Callable[..., Any])
_SIDE = 32


def _nothing_to_do(image: xr.DataArray, dims: Any) -> bool:
    """Whether all is empty, or only the batch. An image without rows is a mistake."""
    from xwave.transforms.axes import choose_dims

    return not any(image.shape) or all(image.sizes[dim] for dim in choose_dims(image, dims))


def allowing_empty(method: _Method) -> _Method:
    """The method runs on a lazy stand-in, which checks its arguments and shows its result."""

    @functools.wraps(method)
    def wrapper(accessor: Any, *arguments: Any, **options: Any) -> Any:
        image = accessor._image
        if image.size or not _nothing_to_do(image, options.get("dims")):
            return method(accessor, *arguments, **options)
        empty = [dim for dim, n in image.sizes.items() if not n]
        labels = {name: c for name, c in image.coords.items() if {*c.dims} & {*empty}}
        values = np.broadcast_to(np.zeros((), image.dtype), [n or _SIDE for n in image.shape])
        stand_in = xr.DataArray(
            values, image.drop_vars(list(labels)).coords, image.dims, image.name, image.attrs
        )
        for dim in (dim for dim in empty if dim in labels):  # they may say what a dimension is
            own = labels[dim]
            kind = (
                own.dtype if own.dtype.kind in "iufmM" and isinstance(own.dtype, np.dtype) else int
            )
            stand_in.coords[dim] = (dim, np.arange(_SIDE).astype(kind), own.attrs)
        with warnings.catch_warnings(action="ignore"):
            result = method(type(accessor)(stand_in.chunk()), *arguments, **options)
        result = result.isel(dict.fromkeys(empty, slice(0)), missing_dims="ignore")
        result = result.assign_coords(
            {n: c for n, c in labels.items() if {*c.dims} <= {*result.dims}}
        )
        if image.chunks is not None:
            return result
        if isinstance(result, xr.DataArray):
            return result.copy(data=np.empty(result.shape, result.dtype))
        return result.copy(data={n: np.empty(v.shape, v.dtype) for n, v in result.items()})

    return wrapper  # type: ignore[return-value]
