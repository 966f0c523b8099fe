"""Quantities of pint and astropy. They are known by their traits, so neither need be installed."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from xwave import _checks
from xwave._extras import require
from xwave.chunked.graph import Array


def is_quantity(data: object) -> bool:
    return hasattr(data, "magnitude") and hasattr(data, "units")


def _quantity(image: xr.DataArray) -> Any:
    data = image.variable._data  # `.data` would load an array that is read lazily
    return data if is_quantity(data) else None


def without_unit(image: xr.DataArray) -> xr.DataArray:
    """Bare numbers, with any unit in attrs."""
    if (data := _quantity(image)) is None:
        return image
    return image.copy(deep=False, data=data.magnitude).assign_attrs(units=f"{data.units:D}")


def with_unit_of(image: xr.DataArray) -> Callable[[Array], Any] | None:
    """What makes bare numbers a quantity like the image, if that is one."""
    data = _quantity(image)
    kind: Callable[..., Any] = data.__class__
    return None if data is None else partial(kind, units=data.units)


def bare(value: Any) -> Any:
    """In whatever unit it has."""
    if isinstance(value, xr.DataArray):
        return without_unit(value)
    return (
        value.magnitude if is_quantity(value) else value.value if _checks.has_unit(value) else value
    )


def difference_of(unit: str) -> str:
    """As pint spells it: 1 °C is 274 K, but a difference of 1 °C is 1 K."""
    return f"delta_{unit}" if re.fullmatch("degree_(Celsius|Fahrenheit|Reaumur)", unit) else unit


def magnitude(value: Any, units: object | None, name: str, level: bool = False) -> Any:
    """The argument `name` as bare numbers, in `units` if it is a quantity.

    It is a difference, so that a σ in kelvins is the same in °C, unless it is a `level`.
    """
    if isinstance(value, xr.DataArray) and _checks.has_unit(data := value.variable._data):
        bare = value.copy(deep=False, data=magnitude(data, units, name, level))
        return bare.assign_attrs(units=units)
    if not _checks.has_unit(value):
        return value
    try:
        if not is_quantity(value):
            spelt = re.sub(
                r"^(delta_)?deg(ree)?_?C(elsius)?$", "deg_C" if level else "K", str(units or "")
            )
            return value.to_value(spelt, require("astropy.units", "fits").temperature() * level)
        one = type(value)(1, str(units or ""))
        return value.m_as(one.units if level else (one - one).units)
    except Exception as error:  # each library has its own
        theirs = getattr(value, "units", None) or value.unit
        target = f"the units {units!r}" if units else "data that has no attrs['units']"
        raise ValueError(
            f"{name} is a quantity in {theirs}, which does not convert to {target}; "
            "give bare numbers"
        ) from error
