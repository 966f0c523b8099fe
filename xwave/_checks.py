"""Argument checks. Each error gives the value received and what would work."""

import os
import warnings
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

MAX_SCALES = 16


def warn(message: str) -> None:
    """Warn at the user's own line, however deep inside the package we are."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def has_unit(value: object) -> bool:
    """Whether it is a quantity, of pint or of astropy."""
    traits = [("magnitude", "units"), ("to_value", "unit")]
    return any(all(hasattr(type(value), name) for name in own) for own in traits)


def refuse_unit(name: str, value: object) -> None:
    items = value if isinstance(value, list | tuple) else [getattr(value, "variable", value)]
    if any(has_unit(getattr(item, "_data", item)) or has_unit(item) for item in items):
        raise TypeError(f"{name} takes bare numbers, not a quantity with units; got {value!r}")


def whole(name: str, value: object, low: int, high: int) -> int:
    message = f"{name} must be a whole number from {low} to {high}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if not low <= int(value) <= high:
        raise ValueError(message)
    return int(value)


def number(name: str, value: object, *, positive: bool = False, signed: bool = False) -> float:
    """A finite number: at least 0, unless `signed`; above 0 if `positive`."""
    refuse_unit(name, value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(numbers(name, value, positive=positive, signed=signed)[0])


def numbers(name: str, value: object, *, positive: bool = False, signed: bool = True) -> np.ndarray:
    """A number or a flat sequence of them, as a finite float64 vector."""
    refuse_unit(name, value)
    try:
        array = np.atleast_1d(np.asarray(value))
    except ValueError:
        array = np.array([None])
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, got {value!r}")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a flat, non-empty sequence, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    if positive and (array <= 0).any():
        raise ValueError(f"{name} must be positive (above 0), got {value!r}")
    if not signed and (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {value!r}")
    return array.astype(np.float64)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, options))}")
    return value
