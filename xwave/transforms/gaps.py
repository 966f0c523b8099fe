"""Which values are missing: the one place that decides, for files and for arrays alike.

The rules are those of the CF conventions, section 2.5.1, and of netCDF's default fill values.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.halos import map_values
from xwave.kernels.window import as_float, float_type

Attributes = Mapping[Any, object]

_VALUES = ("_FillValue", "missing_value", "nodata", "nodatavals")
_RANGES = ("valid_range", "valid_min", "valid_max")
DECLARATIONS = (*_VALUES, *_RANGES)
PACKING = ("scale_factor", "add_offset", "_Unsigned")

# netCDF leaves these wherever nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


@dataclass(frozen=True)
class Gaps:
    """The values that stand for no data, beside NaN and ±inf."""

    values: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    slack: float = 0.0  # half a step of packed integers, since unpacking rounds

    def __bool__(self) -> bool:
        return bool(self.values) or self.bounded

    @property
    def bounded(self) -> bool:
        return (self.low, self.high) != (-math.inf, math.inf)

    def also(self, values: Sequence[float]) -> "Gaps":
        finite = [value for value in values if math.isfinite(value)]
        return replace(self, values=tuple(dict.fromkeys([*self.values, *finite])))

    def mask(self, block: np.ndarray) -> np.ndarray:
        """The block as floats, with NaN in the gaps."""
        missing = np.zeros(block.shape, bool)
        with np.errstate(over="ignore"):  # Python's numbers take the block's own precision
            for value in self.values:
                missing |= abs(block - value) <= self.slack if self.slack else block == value
            if self.bounded:
                missing |= (block < self.low - self.slack) | (block > self.high + self.slack)
        return np.where(missing, float_type(block.dtype).type(np.nan), as_float(block))

    def mask_with_doubt(self, block: np.ndarray) -> np.ndarray:
        """`mask`, for an array whose attrs may have outlived a change of units."""
        masked = self.mask(block)
        if self.bounded:
            present = np.isfinite(Gaps(self.values, slack=self.slack).mask(block)).sum()
            if np.isfinite(masked).sum() < present / 2:
                _checks.warn(
                    f"most values lie outside the valid range in attrs, {self.low:g} to "
                    f"{self.high:g}, and so are gaps. If it no longer holds, delete it from attrs."
                )
        return masked


def _numbers(value: object) -> np.ndarray:
    """An attribute as a vector, which is empty if it holds no numbers."""
    array = np.ravel([each for each in np.ravel(np.array(value, ndmin=1)) if each is not None])
    try:
        return array if array.dtype.kind in "iuf" else array.astype(float)  # text, like "-9999"
    except (TypeError, ValueError):
        return np.empty(0)


def _attribute(variable: xr.Variable | xr.DataArray, name: str) -> np.ndarray:
    """As the stored values are to be read: netCDF-3 spells unsigned numbers as signed ones."""
    values = _numbers(variable.attrs.get(name))
    if variable.encoding.get("_Unsigned") == "true" and values.dtype.kind == "i":
        return values.astype(f"u{np.dtype(variable.encoding.get('dtype', values.dtype)).itemsize}")
    return values


def default_fill(variable: xr.Variable | xr.DataArray) -> float | None:
    """What netCDF left in the unwritten parts of a variable that names no fill value."""
    encoding = variable.encoding
    netcdf = "original_shape" in encoding or str(encoding.get("source")).endswith(".nc")
    if not netcdf or {"_FillValue", "_Unsigned"} & {*encoding, *variable.attrs}:
        return None
    return _DEFAULT_FILLS.get(np.dtype(encoding.get("dtype", variable.dtype)).str[1:])


def declared(variable: xr.Variable | xr.DataArray) -> Gaps:
    """The gaps that `variable` still holds as numbers, whether or not xarray has decoded it."""
    if variable.dtype.kind not in "iuf":
        return Gaps()
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = (
        float(np.ravel(encoding.get(name, default))[0])
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    packed = (scale, offset) != (1, 0)
    slack = abs(scale) / 2 if packed and stored.kind in "iu" else 0.0
    gaps = Gaps(slack=slack)
    for name in _VALUES:
        gaps = gaps.also(_attribute(variable, name).tolist())
    if (fill := default_fill(variable)) is not None:
        gaps = gaps.also([fill * scale + offset if packed else fill])

    pair, least, most = (_attribute(variable, name) for name in _RANGES)
    limits = [pair[:1], pair[1:]] if pair.size == 2 else [least[:1], most[:1]]
    if not any(limit.size for limit in limits):
        return gaps
    low, high = (
        limit.item() if limit.size else end for limit, end in zip(limits, (-math.inf, math.inf))
    )
    whole = all(limit.dtype.kind in "iu" for limit in limits if limit.size)
    if packed and (whole or stored.kind == "f"):  # a range of the stored type is a packed one
        low, high = sorted((low * scale + offset, high * scale + offset))
    elif whole and _was_unpacked(variable):
        _checks.warn(
            f"the valid range in attrs, {low} to {high}, is of packed integers, but the data is "
            "floats whose packing is no longer known, so it is not applied. To apply it, give it "
            "as floats in the data's units; or open the file with xwave.open_dataarray."
        )
        return gaps
    return replace(gaps, low=low, high=high) if low <= high else gaps


def _was_unpacked(variable: xr.Variable | xr.DataArray) -> bool:
    """Arithmetic keeps attrs and drops the encoding, leaving a short type on a range of floats."""
    types = [np.asarray(variable.attrs[name]).dtype for name in _RANGES if name in variable.attrs]
    return variable.dtype.kind == "f" and "dtype" not in variable.encoding and types[0].itemsize < 8


def is_zarr_default(fill: object, attributes: Attributes) -> bool:
    """Whether a zarr 2 `fill_value` may be only zarr's default, and mark no gap at all."""
    return bool(fill == 0) and not {"scale_factor", "add_offset"} & set(attributes)


def without_declarations(attrs: Attributes) -> dict[Hashable, object]:
    return {key: value for key, value in attrs.items() if key not in DECLARATIONS}


def masked(image: xr.DataArray) -> xr.DataArray:
    """`image` with NaN in its gaps."""
    encoding = image.encoding
    zarr2 = "compressors" in encoding and "serializer" not in encoding
    if zarr2 and is_zarr_default(encoding.get("_FillValue"), encoding):
        _checks.warn(
            "xarray has turned every 0 of this zarr 2 array into a gap, since its fill_value is 0. "
            "If zeros are data, open it with xwave.open_dataarray(..., missing=[]); if they are "
            "gaps, with missing=0."
        )
    if not (gaps := declared(image)):
        return image
    result = image.copy(
        deep=False, data=map_values(gaps.mask_with_doubt, [image.data], float_type(image.dtype))
    )
    result.attrs = without_declarations(image.attrs)
    return result


def _packing(image: xr.DataArray) -> tuple[float, float]:
    scale, offset = (_numbers(image.attrs.get(name)) for name in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0


def _is_unsigned(image: xr.DataArray) -> bool:
    return image.dtype.kind == "i" and str(image.attrs.get("_Unsigned")).lower() == "true"


def is_packed(image: xr.DataArray) -> bool:
    """Whether attrs say that its values are not yet the physical ones."""
    return image.dtype.kind in "iuf" and (_packing(image) != (1, 0) or _is_unsigned(image))


def _unpack(
    gaps: Gaps, scale: float, offset: float, unsigned: bool, block: np.ndarray
) -> np.ndarray:
    numbers = block.astype(block.dtype.str.replace("i", "u")) if unsigned else block
    values = (numbers * np.float64(scale) + offset).astype(float_type(block.dtype))
    return np.where(np.isnan(gaps.mask(block)), np.nan, values)


def unpacked(image: xr.DataArray) -> xr.DataArray:
    """Its physical values, with NaN in its gaps."""
    function = partial(_unpack, declared(image), *_packing(image), _is_unsigned(image))
    values = map_values(function, [image.data], float_type(image.dtype))
    result = image.copy(deep=False, data=values)
    result.attrs = {k: v for k, v in without_declarations(image.attrs).items() if k not in PACKING}
    return result


def physical(image: xr.DataArray) -> xr.DataArray:
    """`unpacked` or `masked`, as it needs."""
    if is_packed(image) and image.dtype.kind in "iu":
        return unpacked(image)
    if is_packed(image):  # arithmetic keeps attrs, so they may have been applied already
        _checks.warn(
            "scale_factor and add_offset in attrs are not applied to floats. If these values are "
            "still packed, decode them with xarray.decode_cf; if not, delete those attrs."
        )
    return masked(image)
