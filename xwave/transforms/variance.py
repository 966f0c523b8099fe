"""An image's variance, split by scale."""

from functools import partial

import numpy as np
import xarray as xr

from xwave.chunked.halos import map_values
from xwave.chunked.reductions import by_element
from xwave.kernels.window import float_type
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.moments import from_products
from xwave.transforms.shared import narrowed


def _shares(sums: np.ndarray) -> np.ndarray:
    """Each part's covariance with the sum of all. Planes overlap, so their own would not add up."""
    means = sums / np.where(sums[:, -1:, -1:], sums[:, -1:, -1:], np.nan)
    return (means[:, :-1, :-1] - means[:, :-1, -1:] * means[:, -1:, :-1]).sum(axis=-1)


def variance(planes: Decomposition) -> xr.Dataset:
    transform, labels, count = planes.transform, planes.labels.of_differences(), len(planes.scales)
    if planes.smooth is None or {*planes.scales} != {*transform.scale_labels}:
        raise ValueError(
            "variance needs all the scales and the smooth plane: select from its result instead. "
            "A cwt has power() for this."
        )
    if transform.additive:
        parts = [*planes.details, planes.smooth]
    else:
        parts = [planes.rebuild(own, smooth=not own.any()) for own in np.eye(count + 1, count)]
    shares = from_products(_shares, count + 1, parts, transform.modes)
    dtype = float_type(parts[0].dtype)
    shares = map_values(
        partial(narrowed, dtype=dtype), [by_element(shares, len(transform.dims))], dtype
    )
    units = {"units": f"({labels.attrs['units']})^2"} if "units" in labels.attrs else {}
    variables = {
        "detail": xr.Variable((*labels.batch, "scale"), shares[..., :-1], units).transpose(
            "scale", ...
        ),
        "smooth": xr.Variable(labels.batch, shares[..., -1], units),
    }
    coords = {"scale": list(planes.scales), **transform.scale_coords(labels.coords, planes.scales)}
    return xr.Dataset(variables, labels.batch_coords() | coords)
