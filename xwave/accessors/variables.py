"""The image methods on a Dataset."""

from collections.abc import Callable, Hashable
from typing import Any

import pandas as pd
import xarray as xr

from xwave.accessors.image import ImageAccessor


def _results(dataset: object, name: str, arguments: Any, options: Any) -> dict[Hashable, Any]:
    from xwave.transforms.collections import images_of, own_options

    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"{name} takes a Dataset or a DataArray; choose a node or a variable")
    if "xwave_format" in dataset.attrs and "detail" in dataset:
        raise ValueError(f"this is a transform: reconstruct it before {name}, or choose a variable")
    dims = options.get("dims")
    if name == "cwt" and dims is None:
        from xwave.transforms.cwt.scales import time_dim

        scales = arguments[0] if arguments else options.get("scales")
        found = (time_dim(a, scales, options.get("wavelet", "g2")) for a in dataset.values())
        dims = next(filter(None, found), None)
    if name == "destripe":
        from xwave.repair.api import stripe_dims

        dim = arguments[0] if arguments else options.get("dim")
        striped = [image for image in dataset.values() if dim in image.dims] or [*dataset.values()]
        dims = stripe_dims(max(striped, key=lambda image: image.ndim), dim, dims)
    images, dims = images_of(dataset, dims)
    return {
        key: getattr(ImageAccessor(image), name)(
            *arguments, **own_options(options, key) | {"dims": dims}
        )
        for key, image in images.items()
    }


def _in_place(results: dict[Hashable, Any], dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign(results)


def _alone(results: dict[Hashable, Any], dataset: xr.Dataset) -> xr.Dataset:
    return xr.Dataset(results)


def _tree(results: dict[Hashable, Any], dataset: xr.Dataset) -> xr.DataTree:
    from xwave.transforms.collections import gathered

    return gathered(results, dataset)


def _table(results: dict[Hashable, Any], dataset: xr.Dataset) -> pd.DataFrame:
    tables = [table.assign(variable=name) for name, table in results.items()]
    return pd.concat(tables, ignore_index=True)


_GIVES: dict[object, str] = {
    _in_place: "a Dataset, with the other variables unchanged",
    _alone: "a Dataset of those variables alone",
    _tree: "a DataTree, with a child for each",
    _table: "one catalogue, with a column ``variable``",
}


def _for_each(name: str, gather: Callable[[dict[Hashable, Any], xr.Dataset], Any]) -> Any:
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        return gather(_results(self._result, name, arguments, options), self._result)

    method.__name__ = name
    method.__doc__ = f"``{name}`` of each variable that has the dimensions: {_GIVES[gather]}."
    return method


class VariableMethods:
    """An argument such as ``sigma`` may be a Dataset or a mapping, with a value for each."""

    atrous = _for_each("atrous", _tree)
    fourier = _for_each("fourier", _tree)
    pyramid = _for_each("pyramid", _tree)
    cwt = _for_each("cwt", _tree)
    dwt = _for_each("dwt", _tree)
    lifting = _for_each("lifting", _tree)
    median = _for_each("median", _tree)
    swt = _for_each("swt", _tree)
    inpaint = _for_each("inpaint", _in_place)
    despike = _for_each("despike", _in_place)
    destripe = _for_each("destripe", _in_place)
    estimate_noise = _for_each("estimate_noise", _alone)
    measure_noise = _for_each("measure_noise", _tree)
    denoise = _for_each("denoise", _in_place)
    enhance = _for_each("enhance", _in_place)
    deconvolve = _for_each("deconvolve", _in_place)
    detect = _for_each("detect", _table)
    segment = _for_each("segment", _alone)
    measure = _for_each("measure", _table)
    model = _for_each("model", _alone)
    background = _for_each("background", _alone)
