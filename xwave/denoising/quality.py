"""The multiresolution quality criterion of Starck & Bijaoui (1994), section 3.6."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.halos import map_values, map_windows
from xwave.chunked.planes import chunked_as, stack
from xwave.chunked.reductions import by_element
from xwave.kernels.window import Window, as_float
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.axes import Dims
from xwave.transforms.base import Boundary
from xwave.transforms.labels import check_values, unwrap
from xwave.transforms.moments import from_products


def _where_both(window: Window, block: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(as_float(other)), as_float(block, np.float64), np.nan)


def _scores(sums: np.ndarray) -> np.ndarray:
    """Eq. 46, 47 and 49, from the products of the reference, the restored and the error."""
    own, cross, other, error, count = (
        sums[:, i, j] for i, j in ((0, 0), (0, 1), (1, 1), (2, 2), (3, 3))
    )
    with np.errstate(all="ignore"):
        correlation = cross / (np.sqrt(own) * np.sqrt(other))
        return np.stack([correlation, error / count, 10 * np.log10(own / error)], axis=-1)


def _score(reference: Array, restored: Array, modes: tuple[str, ...]) -> Array:
    error = map_values(np.subtract, [reference, restored], reference.dtype)
    scores = from_products(_scores, 3, [reference, restored, error], modes)
    return by_element(scores, len(modes))


def compare(
    reference: xr.DataArray | ArrayLike,
    restored: xr.DataArray | ArrayLike,
    scales: int = 4,
    *,
    dims: Dims = None,
    boundary: Boundary = "mirror",
) -> xr.Dataset:
    """How close a restored image is to its reference, overall and at each à trous scale.

    Only pixels that are valid in both count. The result is lazy if either image is.

    Parameters
    ----------
    reference, restored : xarray.DataArray or array
        Images of one shape.
    scales, dims, boundary
        As for ``atrous``.

    Returns
    -------
    xarray.Dataset
        Per batch element: ``correlation`` (without subtracting the means), ``mse`` and ``snr``,
        which is 10·log10(Σ reference² / Σ error²) dB; and along ``scale``, the same of the planes
        as ``scale_correlation``, ``scale_mse`` and ``scale_snr``.

    Raises
    ------
    ValueError
        If the two differ in shape.

    Examples
    --------
    >>> import xwave
    >>> truth = xwave.datasets.sky(64).truth
    >>> round(float(xwave.compare(truth, 1.1 * truth).snr), 2)
    20.0
    """
    if not isinstance(reference, xr.DataArray):
        dims_of = restored.dims if isinstance(restored, xr.DataArray) else None
        same = np.shape(reference) == np.shape(restored)
        reference = xr.DataArray(reference, dims=dims_of if same else None)
    first, labels = unwrap(reference, dims)
    second = labels.broadcastable(restored, first.shape, "restored")
    check_values(xr.DataArray(second), "restored")
    if second.shape != first.shape:
        raise ValueError(f"restored has shape {np.shape(restored)}, not {reference.shape}")
    transform = Atrous(labels.dims, boundary, scales)
    if lazy := [array for array in (first, second) if is_lazy(array)]:
        first, second = (chunked_as(each, lazy[0].chunks, lazy[0]) for each in (first, second))
    pair = [
        map_windows(_where_both, both, transform.modes, 0, np.float64)
        for both in ([first, second], [second, first])
    ]
    overall = _score(pair[0], pair[1], transform.modes)
    planes = zip(*(transform.forward(array)[0] for array in pair))
    by_scale = stack([_score(a, b, transform.modes) for a, b in planes])
    variables: dict[str, tuple[object, ...]] = {}
    for i, name in enumerate(["correlation", "mse", "snr"]):
        attrs = {"units": "dB"} if name == "snr" else {}
        variables[name] = (labels.batch, overall[..., i], attrs)
        variables[f"scale_{name}"] = (("scale", *labels.batch), by_scale[..., i], attrs)
    return xr.Dataset(variables, labels.batch_coords() | {"scale": list(transform.scale_labels)})
