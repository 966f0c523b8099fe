"""The methods of ``DataArray.wavelet`` that split an image by scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xwave.accessors.docstrings import completed
from xwave.accessors.empty import allowing_empty

if TYPE_CHECKING:
    import pywt
    from numpy.typing import ArrayLike

    from xwave.transforms.axes import Dims
    from xwave.transforms.base import Boundary


@completed
class DecompositionMethods:
    _image: xr.DataArray

    def _transform(self, name: str, dims: Dims, **settings: object) -> Any:
        from xwave.transforms.layout import TRANSFORMS, decompose

        return decompose(TRANSFORMS[name], self._image, dims, **settings)

    @allowing_empty
    def atrous(
        self,
        scales: int = 5,
        *,
        dims: Dims = None,
        kernel: str | Sequence[float] = "b3",
        boundary: Boundary = "mirror",
        generation: int = 1,
    ) -> xr.Dataset:
        """The à trous (starlet) transform: planes of the image's size that sum to the image.

        Parameters
        ----------
        scales : int
            The number of detail planes, from 1 to 16.
        kernel : {"b3", "linear"} or sequence of float
            The smoothing filter. Your own has an odd number of symmetric, non-negative taps, at
            most 33, and is normalised.
        generation : {1, 2}
            The planes of the second generation are smoothed as they are added up, so that
            thresholding leaves no dark rings. Only `reconstruct` adds them rightly.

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
        from xwave.transforms.atrous.transform import of_generation

        name = of_generation(generation).name
        return self._transform(name, dims, scales=scales, kernel=kernel, boundary=boundary)

    @allowing_empty
    def fourier(
        self,
        scales: int = 5,
        *,
        dims: Dims = None,
        psf: ArrayLike | None = None,
        wavelet: str = "difference",
        boundary: Boundary = "mirror",
    ) -> xr.Dataset:
        """The isotropic transform defined in Fourier space, with planes of the image's size.

        In memory it is exact. In chunks it is within 1e-4 of the image's peak, for the default
        scaling function φ̂(ν) = 3/2·B3(4ν).

        Parameters
        ----------
        scales : int
            The number of detail planes, from 1 to 16.
        psf : array, optional
            Take the magnitude of this PSF's spectrum for φ̂. It may have no holes.
        wavelet : {"difference", "energy"}
            ĝ = 1 − ĥ, whose planes sum to the image; or ĝ = √(1 − ĥ²), whose energies do.

        Returns
        -------
        xarray.Dataset
            ``detail`` and ``smooth``, as from `atrous`.

        Examples
        --------
        >>> signal = xr.DataArray([1.0, 5, 2, 8, 3, 0, 4])
        >>> signal.wavelet.fourier(2, wavelet="energy").wavelet.reconstruct().values.round(9) + 0
        array([1., 5., 2., 8., 3., 0., 4.])
        """
        return self._transform(
            "fourier", dims, scales=scales, psf=psf, wavelet=wavelet, boundary=boundary
        )

    def pyramid(
        self,
        scales: int = 5,
        *,
        dims: Dims = None,
        psf: ArrayLike | None = None,
        wavelet: str = "difference",
        boundary: Boundary = "mirror",
    ) -> xr.DataTree:
        """`fourier`, decimated: each scale has half the samples of the last along each dimension.

        Parameters
        ----------
        scales, psf, wavelet
            As for `fourier`.

        Returns
        -------
        xarray.DataTree
            Children ``scale_1`` to ``scale_N``, each with ``detail``, and ``smooth``.

        Examples
        --------
        >>> tree = xr.DataArray([1.0, 5, 2, 8, 3, 0, 4], dims="x").wavelet.pyramid(2)
        >>> tree["scale_2"].detail.x.values
        array([0.75, 2.25, 3.75, 5.25])
        """
        return self._transform(
            "pyramid", dims, scales=scales, psf=psf, wavelet=wavelet, boundary=boundary
        )

    @allowing_empty
    def cwt(
        self,
        scales: ArrayLike | None = None,
        *,
        dims: Dims = None,
        wavelet: str = "g2",
        boundary: Boundary = "mirror",
        angles: int | Sequence[float] | None = None,
        anisotropy: float | None = None,
    ) -> xr.Dataset:
        """The continuous transform, W(a, b) = a^(−d/2) ∫ ψ*((x − b)/a) f(x) dx, in 1-D or 2-D.

        Each sample is a bin of width 1, over which the wavelet is integrated.

        Parameters
        ----------
        scales : sequence of float or of timedelta, optional
            The widths a, in samples or in time: at most 1024 of them, up to 2^19 samples in 1-D
            and 512 in 2-D. By default 12 an octave, from a period of two samples to half the
            series; in 2-D two an octave.
        dims : optional
            By default the time, if there is one; but given widths in samples, the 2-D hat
            transforms the image's planes.
        wavelet : str
            The Gaussian's derivatives ``"g1"`` to ``"g8"``, or the complex ``"morlet"`` with
            ω = 6. In 2-D, ``"g2"`` or ``"mexican_hat"``.
        angles : int or sequence of float, optional
            For an elongated hat: the directions of its long axis in degrees, from the last
            dimension towards the first; or how many to spread over 180°.
        anisotropy : float, optional
            Its length over its width; 2 by default.

        Returns
        -------
        xarray.Dataset
            ``detail``, along ``scale`` and any ``angle``. If the coordinate ``t`` is evenly
            spaced, ``scale_t`` gives the scales in its units.

        Examples
        --------
        >>> signal = xr.DataArray([0.0, 0, 1, 0, 0], {"t": [0, 0.5, 1, 1.5, 2]})
        >>> signal.wavelet.cwt([1, 2, 4]).scale_t.values
        array([0.5, 1. , 2. ])
        """
        return self._transform(
            "cwt",
            dims,
            scales=scales,
            wavelet=wavelet,
            boundary=boundary,
            angles=angles,
            anisotropy=anisotropy,
        )

    def dwt(
        self,
        scales: int = 3,
        *,
        dims: Dims = None,
        wavelet: str | pywt.Wavelet = "db2",
        mode: str | None = None,
        boundary: Boundary | None = None,
    ) -> xr.DataTree:
        """The decimated transform, equal to ``pywt.wavedecn``.

        Parameters
        ----------
        scales : int
            The number of levels, up to ``pywt.dwtn_max_level``.
        wavelet : str or pywt.Wavelet
            Any discrete one.
        mode : {"symmetric", "periodization", "reflect", "constant", "periodic"}, optional
            The boundary by PyWavelets' name, instead of `boundary`. The default is symmetric.

        Returns
        -------
        xarray.DataTree
            Children ``scale_1`` to ``scale_N``, each with ``detail`` along ``band`` (or
            ``wavelet_band``, if the image has a ``band``), and ``smooth``.

        Examples
        --------
        >>> import xwave
        >>> xwave.datasets.sky(64).image.wavelet.dwt(2)["scale_1"].band.values.tolist()
        ['ad', 'da', 'dd']
        """
        from xwave.transforms.decimated.dwt import boundary_of

        return self._transform(
            "dwt", dims, scales=scales, wavelet=wavelet, **boundary_of(mode, boundary)
        )

    def lifting(
        self,
        scales: int = 3,
        *,
        dims: Dims = None,
        scheme: str | Sequence[Sequence[object]] = "cdf53",
        integer: bool = False,
    ) -> xr.DataTree:
        """A decimated transform by lifting, with mirrored edges, laid out like `dwt`.

        Parameters
        ----------
        scales : int
            The number of levels, up to log2 of the shortest dimension.
        scheme : {"haar", "cdf53", "cdf97", "db2"} or sequence of steps
            ``("predict", taps, offset)`` is ``odd[i] -= Σ taps[k]·even[i + offset + k]``, and
            ``("update", taps, offset)`` adds the same sum of odd samples to ``even[i]``. Without
            an offset the taps are centred. ``("scale", [even, odd])`` multiplies.
        integer : bool
            Round each step and scale nothing, so that integers map to integers without loss.

        Returns
        -------
        xarray.DataTree
            As from `dwt`.

        Examples
        --------
        >>> tree = xr.DataArray([3, 5, 7, 1]).wavelet.lifting(1, scheme="haar", integer=True)
        >>> tree["smooth"].smooth.values, tree["scale_1"].detail.values
        (array([4, 4]), array([[ 2, -6]]))
        """
        lossless = self._image.dtype.name if integer else None
        return self._transform(
            "lifting", dims, scales=scales, boundary="mirror", scheme=scheme, integer=lossless
        )

    @allowing_empty
    def median(
        self, scales: int = 5, *, dims: Dims = None, boundary: Boundary = "mirror"
    ) -> xr.Dataset:
        """The multiscale median transform: planes of the image's size that sum to the image.

        A bright point stays in the first plane, and has no negative ring.

        Parameters
        ----------
        scales : int
            The number of detail planes, from 1 to 16. The first step is the 3×3 median, and each
            further one has its samples twice as far apart.

        Returns
        -------
        xarray.Dataset
            ``detail`` and ``smooth``, as from `atrous`.

        Examples
        --------
        >>> xr.DataArray([1.0, 1, 1, 16, 1, 1, 1]).wavelet.median(1).detail.values
        array([[ 0.,  0.,  0., 15.,  0.,  0.,  0.]])
        """
        return self._transform("median", dims, scales=scales, boundary=boundary)

    @allowing_empty
    def swt(
        self,
        scales: int = 3,
        *,
        dims: Dims = None,
        wavelet: str | pywt.Wavelet = "db2",
        boundary: Boundary = "mirror",
    ) -> xr.Dataset:
        """The stationary transform, or MODWT: `dwt` without decimation, for any length.

        With ``boundary="wrap"`` it equals ``pywt.swtn(norm=True)``.

        Parameters
        ----------
        scales : int
            The number of levels, from 1 to 16.
        wavelet : str or pywt.Wavelet
            Any discrete one.

        Returns
        -------
        xarray.Dataset
            ``detail``, along ``scale`` and ``band`` (or ``wavelet_band``, if the image has a
            ``band``), and ``smooth``.

        Examples
        --------
        >>> planes = xr.DataArray([0.0, 0, 4, 0, 0]).wavelet.swt(1, wavelet="haar")
        >>> planes.detail.sel(scale=1, band="d").values.round(9) + 0
        array([ 0., -2.,  2.,  0.,  0.])
        """
        return self._transform("swt", dims, scales=scales, wavelet=wavelet, boundary=boundary)
