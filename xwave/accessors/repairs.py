"""The methods of ``DataArray.wavelet`` that mend an instrument's faults."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import xarray as xr

from xwave.accessors.docstrings import completed
from xwave.accessors.empty import allowing_empty
from xwave.noise.options import Sigma

if TYPE_CHECKING:
    from xwave.transforms.axes import Dims
    from xwave.transforms.base import Boundary


@completed
class RepairMethods:
    _image: xr.DataArray

    @allowing_empty
    def inpaint(
        self, scales: int = 5, *, dims: Dims = None, boundary: Boundary = "mirror"
    ) -> xr.DataArray:
        """The image with its gaps filled from the scales round them. No valid pixel changes.

        Parameters
        ----------
        scales : int
            From 1 to 8; in a cube 5, and in a signal 12. Gaps are filled as far as so many à trous
            scales reach: 62 pixels from the data for 5, and about twice as far for each more. The
            rest stays NaN.

        Returns
        -------
        xarray.DataArray
            Smooth in the gaps: no noise is added.

        Examples
        --------
        >>> xr.DataArray([3.0, 3, float("nan"), 3, 3]).wavelet.inpaint().values.round(6)
        array([3., 3., 3., 3., 3.])
        """
        from xwave.repair.api import inpaint

        return inpaint(self._image, scales, dims, boundary)

    @allowing_empty
    def despike(
        self, *, k: float = 4.5, sigma: Sigma = None, mask: bool = False, dims: Dims = None
    ) -> xr.DataArray:
        """The image without its hot and cold pixels and cosmic rays. No other pixel changes.

        A spike is sharper than the image's own stars, whose sharpness is measured.

        Parameters
        ----------
        k : float
            The least height of a spike, in σ.
        sigma : float, array or Dataset, optional
            The noise, as for `denoise`. By default it is measured.
        mask : bool
            Return where the spikes are, in place of the image.

        Returns
        -------
        xarray.DataArray
            The spikes are filled as by `inpaint`, and gaps stay. With `mask`, it is boolean.

        Examples
        --------
        >>> import xwave
        >>> image = xwave.datasets.sky(128).image.compute()
        >>> image[40, 50] += 500
        >>> bool(image.wavelet.despike(mask=True)[40, 50])
        True
        """
        from xwave.repair.api import despike

        return despike(self._image, k, sigma, mask, dims)

    @allowing_empty
    def destripe(self, dim: Hashable, *, scales: int = 5, dims: Dims = None) -> xr.DataArray:
        """The image without the stripes that run along `dim`. They may fade along their length.

        Parameters
        ----------
        dim : str
            The dimension that stays in one stripe: ``"y"`` for bad columns, ``"x"`` for scan
            lines, and the angle for a sinogram.
        scales : int
            From 1 to 8. Stripes up to about 2^scales pixels wide are removed.
        dims : sequence of str, optional
            `dim`, and the one across the stripes. By default that is the image's other one, or
            its last.

        Returns
        -------
        xarray.DataArray
            The image less its stripes, with its gaps.

        Examples
        --------
        >>> import xwave
        >>> image = xwave.datasets.sky(128).image.compute()
        >>> striped = image + 5 * (xr.DataArray(range(128), dims="x") == 60)
        >>> bool(abs(striped.wavelet.destripe("y") - image).max() < 1)
        True
        """
        from xwave.repair.api import destripe

        return destripe(self._image, dim, scales, dims)
