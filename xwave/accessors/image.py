"""``DataArray.wavelet``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xwave.transforms.base import Boundary
    from xwave.transforms.labels import Dims


@xr.register_dataarray_accessor("wavelet")
class ImageAccessor:
    """``DataArray.wavelet``: transforms, restoration and detection.

    Dask input gives dask output and computes nothing; numpy input gives numpy output, using all
    cores. NaN and ±inf are gaps. These arguments mean the same in every method:

    dims : str or sequence of str, optional
        The 1, 2 or 3 dimensions to transform; the others are a batch, each element with its own
        statistics. By default a spatial pair (y/x, lat/lon, dec/ra, row/col), or else the last
        two dimensions longer than 1.
    boundary : str or mapping
        ``"mirror"``, ``"reflect"``, ``"nearest"`` (or ``"continuity"``) or ``"wrap"`` (or
        ``"periodic"``), as in scipy.ndimage; or a mapping from dimensions to these.
    """

    def __init__(self, image: xr.DataArray) -> None:
        self._image = image

    def _transform(self, name: str, dims: Dims, **settings: Any) -> Any:
        from xwave.transforms.layout import TRANSFORMS, decompose

        return decompose(TRANSFORMS[name], self._image, dims, **settings)

    def atrous(
        self,
        scales: int = 5,
        *,
        dims: Dims = None,
        kernel: str | Sequence[float] = "b3",
        boundary: Boundary = "mirror",
    ) -> xr.Dataset:
        """The à trous (starlet) transform: planes of the image's size that sum to the image.

        Parameters
        ----------
        scales : int
            The number of detail planes, from 1 to 16.
        kernel : {"b3", "linear"} or sequence of float
            The smoothing filter. Your own has an odd number of symmetric, non-negative taps, at
            most 33, and is normalised.

        Returns
        -------
        xarray.Dataset
            ``detail``, with a dimension ``scale`` from 1 (the finest), and ``smooth``.

        Examples
        --------
        >>> planes = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0]).wavelet.atrous(1)
        >>> planes.smooth.values
        array([0., 1., 4., 6., 4., 1., 0.])
        """
        return self._transform("atrous", dims, scales=scales, kernel=kernel, boundary=boundary)
