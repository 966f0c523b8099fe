"""``Dataset.wavelet`` and ``DataTree.wavelet``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xwave.transforms.decomposition import Decomposition


@xr.register_dataset_accessor("wavelet")
@xr.register_datatree_accessor("wavelet")
class TransformAccessor:
    """``.wavelet`` on a transform: one just made, reopened, or cut to some of its scales."""

    def __init__(self, result: xr.Dataset | xr.DataTree) -> None:
        self._result = result

    def _planes(self) -> Decomposition:
        from xwave.transforms.layout import unpack

        return unpack(self._result)

    def reconstruct(
        self, *, weights: Sequence[float] | xr.DataArray | None = None, smooth: bool = True
    ) -> xr.DataArray:
        """The image again, from the scales present.

        Parameters
        ----------
        weights : sequence of float, optional
            One factor for each scale present.
        smooth : bool
            Whether to include the smooth plane. Without it the background is gone.

        Examples
        --------
        >>> planes = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0]).wavelet.atrous(1)
        >>> planes.wavelet.reconstruct(weights=[2]).values
        array([ 0., -1., -4., 26., -4., -1.,  0.])
        """
        planes = self._planes()
        return planes.labels.image(planes.rebuild(weights, smooth))
