"""``Dataset.wavelet`` and ``DataTree.wavelet``."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import xarray as xr

from xwave.accessors.docstrings import completed
from xwave.accessors.sources import Catalogue
from xwave.accessors.variables import VariableMethods
from xwave.denoising import methods
from xwave.noise.options import NoiseOptions, Sigma

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from xwave.transforms.decomposition import Decomposition


_Method = TypeVar("_Method", bound=Callable[..., Any])


def _also_for_each_child(method: _Method) -> _Method:
    @functools.wraps(method)
    def wrapper(accessor: TransformAccessor, *arguments: Any, **options: Any) -> Any:
        from xwave.transforms.collections import for_members

        def on_one(result: xr.Dataset | xr.DataTree, **own: Any) -> Any:
            return method(TransformAccessor(result), **own)

        # By name, so that any argument may hold a value for each child.
        _, *named = (
            inspect.signature(method).bind(accessor, *arguments, **options).arguments.items()
        )
        return for_members(accessor._result, on_one, dict(named))

    return wrapper  # type: ignore[return-value]


@xr.register_dataset_accessor("wavelet")
@xr.register_datatree_accessor("wavelet")
@completed
class TransformAccessor(VariableMethods):
    """``.wavelet`` on a transform: one just made, reopened, or cut to some of its scales.

    On an ordinary Dataset it has the image methods, for each variable. On the tree of transforms
    that these give, it works on each child.
    """

    def __init__(self, result: xr.Dataset | xr.DataTree) -> None:
        self._result = result

    def _planes(self) -> Decomposition:
        from xwave.transforms.layout import unpack

        return unpack(self._result)

    @_also_for_each_child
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

        Returns
        -------
        xarray.DataArray
            The image, with its labels and gaps.

        Examples
        --------
        >>> planes = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0]).wavelet.atrous(1)
        >>> planes.wavelet.reconstruct(weights=[2]).values
        array([ 0., -1., -4., 26., -4., -1.,  0.])
        """
        planes = self._planes()
        labels = planes.labels if smooth else planes.labels.of_differences()
        return labels.image(planes.rebuild(weights, smooth))

    @_also_for_each_child
    def filter(
        self,
        method: str,
        *,
        sigma: Sigma = None,
        k: float | Sequence[float] = 3,
        iterations: int = 6,
        positive: bool = False,
        noise: str = "auto",
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> xr.Dataset | xr.DataTree:
        """The same transform, with the noise filtered out of its planes.

        Parameters
        ----------
        method, iterations, positive
            As for ``DataArray.wavelet.denoise``.
        sigma, k, noise, gain, read_noise, offset, background, exposure
            As for ``DataArray.wavelet.denoise``. ``sigma`` is the image's noise, not a plane's.

        Returns
        -------
        xarray.Dataset or xarray.DataTree
            Laid out as this one is. `reconstruct` gives the clean image.

        Examples
        --------
        >>> planes = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0]).wavelet.atrous(1)
        >>> planes.wavelet.filter("hard", sigma=3).detail.values + 0
        array([[ 0.,  0.,  0., 10.,  0.,  0.,  0.]])
        """
        from xwave.denoising.planes import filter_planes
        from xwave.transforms.layout import pack

        options = NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure)
        filtered = pack(
            filter_planes(self._planes(), methods.named(method), options, k, iterations, positive)
        )
        filtered.attrs = self._result.attrs | filtered.attrs
        return filtered

    @_also_for_each_child
    def support(
        self,
        *,
        sigma: Sigma = None,
        k: float | Sequence[float] = 3,
        noise: str = "auto",
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> xr.DataArray | xr.DataTree:
        """Where coefficients exceed `k` times their noise: the multiresolution support.

        Parameters
        ----------
        sigma, k, noise, gain, read_noise, offset, background, exposure
            As for ``DataArray.wavelet.denoise``. ``sigma`` is the image's noise, not a plane's.

        Returns
        -------
        xarray.DataArray or xarray.DataTree
            Boolean, shaped like ``detail`` and False in gaps. For a tree, a tree with ``detail``
            in each ``scale_N``.

        Examples
        --------
        >>> planes = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0]).wavelet.atrous(1)
        >>> int(planes.wavelet.support(sigma=3).sum())
        1
        """
        from xwave.denoising.planes import support
        from xwave.transforms.layout import pack_mask

        options = NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure)
        return pack_mask(support(self._planes(), options, k), "support")

    @_also_for_each_child
    def variance(self) -> xr.Dataset:
        """The image's variance by scale: ``detail`` and ``smooth``, for each batch element.

        Each is the covariance of that scale's part of the image with the whole, so they sum to
        the image's variance. Gaps are left out, and all samples weigh alike.

        Returns
        -------
        xarray.Dataset
            ``detail`` along ``scale``, and ``smooth``, in the units of the data squared.

        Examples
        --------
        >>> shares = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0, 0]).wavelet.atrous(1).wavelet.variance()
        >>> float(shares.detail.sum()), float(shares.smooth)
        (20.0, 8.0)
        """
        from xwave.transforms.variance import variance

        return variance(self._planes())

    @_also_for_each_child
    def power(self, *, significance: float = 0.95) -> xr.Dataset:
        """Of a series' CWT: its power spectrum, as in Torrence & Compo (1998).

        Parameters
        ----------
        significance : float
            The confidence with which ``significant`` power exceeds that of red noise.

        Returns
        -------
        xarray.Dataset
            ``power``, in which white noise has its variance; ``significant``; ``trusted``, which
            is False in the cone of influence and in gaps; the mean ``global_power``; and the power
            of the fitted ``red_noise``. ``period`` is in the axis's units. ``.wavelet.plot()``
            draws it.

        Examples
        --------
        >>> import numpy as np
        >>> found = xr.DataArray(np.sin(np.arange(500) * np.pi / 8)).wavelet.cwt(wavelet="morlet")
        >>> found = found.wavelet.power()
        >>> round(float(found.period[found.global_power.argmax("scale")]))
        16
        """
        from xwave.transforms.cwt.spectra import power

        return power(self._planes(), significance)

    @_also_for_each_child
    def coherence(self, other: xr.Dataset) -> xr.Dataset:
        """Of two series' CWTs with the same times and scales. Their batches are broadcast.

        Parameters
        ----------
        other : xarray.Dataset
            The other series' transform.

        Returns
        -------
        xarray.Dataset
            ``coherence``, squared, from 0 to 1; ``phase`` in radians, positive where this series
            leads the `other`; and ``trusted`` and ``period``, as from `power`.
        """
        from xwave.transforms.cwt.spectra import aligned, coherence, of_series
        from xwave.transforms.layout import unpack

        of_series(self._planes(), "coherence")
        return coherence(*map(unpack, aligned(self._result, other)))

    @_also_for_each_child
    def skeleton(self, *, modulus: bool = False) -> xr.DataArray:
        """Of a CWT: where each plane has a local maximum along position.

        Parameters
        ----------
        modulus : bool
            Take the maxima of the magnitude, as is always done for a complex wavelet.

        Returns
        -------
        xarray.DataArray
            Boolean, shaped like ``detail``.

        Examples
        --------
        >>> planes = xr.DataArray([0.0] * 20 + [1] + [0] * 20).wavelet.cwt([1, 2])
        >>> planes.wavelet.skeleton().values.nonzero()
        (array([0, 1]), array([20, 20]))
        """
        from xwave.transforms.cwt.tools import skeleton

        return skeleton(self._planes(), modulus)

    @_also_for_each_child
    def convolve(self, kernel: ArrayLike) -> xr.DataArray:
        """Of a CWT: the data convolved with `kernel`, as the sum of a convolution at each scale.

        Like `reconstruct`, it holds only what the scales present cover. The kernel's centre is
        index n//2, and it is not normalised.

        Parameters
        ----------
        kernel : array
            With an axis for each transformed dimension.

        Returns
        -------
        xarray.DataArray
            On the grid of the data.
        """
        from xwave.transforms.cwt.tools import convolve

        return convolve(self._planes(), kernel)

    def plot(self, *, region: Mapping[Hashable, slice] | str | None = None) -> Figure:
        """Draw the planes, a `power` or a `coherence`, and return the Figure. This computes.

        Signals are stacked traces, or a scalogram for a CWT. Of a batch, the first element is
        drawn, and of a cube its middle slice: select first to see another. A large plane is
        reduced chunk by chunk, each cell showing its value of largest magnitude.

        Parameters
        ----------
        region : mapping or "all", optional
            The part to draw, as slices of the image's pixel numbers by dimension. By default all
            of it; but of a lazy image of over 2^26 samples, about 2048² from its middle. The
            title says which.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each plane.

        Examples
        --------
        >>> figure = xr.DataArray([0.0, 0, 0, 16, 0, 0, 0]).wavelet.atrous(1).wavelet.plot()
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['scale 1', 'smooth']
        """
        from xwave.plot.results import planes

        return planes(self._result, region)

    def explore(self, *, catalogue: Catalogue | None = None) -> Any:
        """An interactive view, for a notebook. It needs the extra ``view``.

        Only what is in view is computed, so the transform may be of any size.

        Parameters
        ----------
        catalogue : DataFrame, astropy Table or path, optional
            Sources to draw, placed as by `measure`. Without it they are detected on demand.

        Returns
        -------
        panel.viewable.Viewer
            It shows as a cell's result. Elsewhere, its ``show()`` opens a browser.

        Raises
        ------
        ValueError
            If the data is a signal, or the catalogue cannot be placed on it.
        """
        from xwave.view.scene import Scene
        from xwave.view.showing import page

        return page(Scene(self._result, None, catalogue))
