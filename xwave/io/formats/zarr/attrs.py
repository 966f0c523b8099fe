"""Attributes as strict JSON, which has no NaN or infinity.

Those are written as text, and the attribute `xwave_nonfinite` lists where, so that a user's own
text "NaN" stays text.
"""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

_PLACES = "xwave_nonfinite"
_Path = list[str | int]


def _plain(value: object, path: _Path, places: list[_Path]) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, [*path, str(key)], places) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, [*path, i], places) for i, item in enumerate(value)]
    # xarray has its own spelling for a fill value.
    if isinstance(value, float) and not math.isfinite(value) and path != ["_FillValue"]:
        places.append(path)
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value if value is None or isinstance(value, str | int | float) else str(value)


def encoded(attrs: Mapping[Any, object]) -> dict[str, object]:
    places: list[_Path] = []
    own = {str(key): value for key, value in decoded(attrs).items()}
    plain = {key: _plain(value, [key], places) for key, value in own.items()}
    return plain | {_PLACES: places} if places else plain


def decoded(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    if _PLACES not in attrs:
        return dict(attrs)
    result = copy.deepcopy(dict(attrs))
    for *owners, last in result.pop(_PLACES):
        with suppress(LookupError, TypeError, ValueError):  # it has been edited since
            holder = result
            for key in owners:
                holder = holder[key]
            holder[last] = float(holder[last])
    return result
