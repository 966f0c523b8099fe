"""The scales of a CWT, from what the user gives: samples, durations or nothing."""

import datetime
import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xwave import _checks
from xwave.transforms import axes, quantities
from xwave.transforms.cwt import wavelets
from xwave.transforms.cwt.transform import MAX_WIDTH, ORDERS

_AN_OCTAVE = {1: 12, 2: 2}


def _durations(scales: object) -> np.ndarray | None:
    """In seconds, if that is what they are."""
    if _checks.has_unit(scales):
        return None
    items = scales if isinstance(scales, list | tuple) else np.ravel(scales)  # type: ignore[call-overload]
    if not len(items) or not all(isinstance(s, np.timedelta64 | datetime.timedelta) for s in items):
        return None
    exact = (
        pd.Timedelta(s).to_timedelta64() if isinstance(s, datetime.timedelta) else s for s in items
    )
    # numpy's months and years become seconds of their mean length.
    plain = (s.astype("m8[s]") if np.datetime_data(s.dtype)[0] in ("M", "Y") else s for s in exact)
    return np.array([each / np.timedelta64(1, "s") for each in plain])


def time_dim(image: xr.DataArray, scales: object, wavelet: str) -> Hashable | None:
    """The image's time, unless the arguments are those of a transform of its planes."""
    of_planes = scales is not None and _durations(scales) is None and ORDERS.get(wavelet) == 2
    times = [dim for dim, n in image.sizes.items() if n > 1 and axes.role(image, dim) == "T"]
    return times[0] if len(times) == 1 and not of_planes else None


def _from_quantity(image: xr.DataArray, dims: Sequence[Hashable], scales: object) -> object:
    steps = axes.steps(image.coords, dims)
    found = []
    for dim in dims:
        if (step := steps.get(dim)) is None:
            raise ValueError(f"scales with units need an evenly spaced coordinate along {dim!r}")
        unit = str(image[dim].attrs.get("units", "")).partition(" since ")[0]
        if isinstance(step, np.timedelta64):
            step, unit = step / np.timedelta64(1, "s"), "s"
        found.append(np.asarray(quantities.magnitude(scales, unit, "scales")) / step)
    if not np.allclose(found[0], found[-1], rtol=1e-3):
        raise ValueError(f"scales with units need the same step along each of {dims}")
    return found[0]


def in_samples(
    image: xr.DataArray, dims: Sequence[Hashable], scales: object, wavelet: str
) -> object:
    if scales is None:
        ndim, side = min(len(dims), 2), min(image.sizes[dim] for dim in dims)
        order = ORDERS[_checks.choice("wavelet", wavelet, ORDERS)]
        # In 1-D, from a period of two samples on.
        least, most = (2 / wavelets.period(order), side / 2) if ndim == 1 else (1, side / 8)
        octaves = math.log2(max(min(most, MAX_WIDTH[ndim]) / least, 1))
        return least * 2 ** (np.arange(int(octaves * _AN_OCTAVE[ndim]) + 1) / _AN_OCTAVE[ndim])
    if _checks.has_unit(scales):
        return _from_quantity(image, dims, scales)
    if (seconds := _durations(scales)) is None:
        return scales
    step = axes.steps(image.coords, dims).get(dims[0])
    if len(dims) > 1 or not isinstance(step, np.timedelta64):
        raise ValueError(
            f"scales that are durations need one dim of evenly spaced times, but dims is {dims}"
        )
    return seconds / (step / np.timedelta64(1, "s"))


def runs_backwards(image: xr.DataArray, dims: Sequence[Hashable]) -> bool:
    """Whether it is a series whose coordinate descends."""
    index = image.indexes.get(dims[0]) if len(dims) == 1 else None
    if index is None or index.size < 2 or axes.steps(image.coords, dims).keys() != {dims[0]}:
        return False
    return bool(index.is_monotonic_decreasing)
