"""Pint's quantities. They are known by their traits, so that pint need not be installed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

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


def magnitude(value: Any, units: object | None) -> Any:
    """An argument as bare numbers: in `units`, if it is a quantity and they are given."""
    if isinstance(value, xr.DataArray) and (data := _quantity(value)) is not None:
        return value.copy(deep=False, data=magnitude(data, units))
    if not is_quantity(value):
        return value
    if units is None:
        return value.magnitude
    one = type(value)(1, units)
    return value.m_as((one - one).units)  # a difference, so that a σ in kelvins is the same in °C
