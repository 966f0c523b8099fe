"""``DataArray.wavelet``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from xwave.accessors.decompositions import DecompositionMethods
from xwave.accessors.docstrings import completed
from xwave.accessors.empty import allowing_empty
from xwave.accessors.repairs import RepairMethods
from xwave.accessors.sources import Catalogue, SourceMethods
from xwave.deconvolution import methods as deconvolution
from xwave.denoising import methods as denoising
from xwave.noise.options import NoiseOptions, Sigma

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from numpy.typing import ArrayLike

    from xwave.psf.given import Psf, Widths
    from xwave.transforms.axes import Dims
    from xwave.transforms.base import Boundary


@xr.register_dataarray_accessor("wavelet")
@completed
class ImageAccessor(DecompositionMethods, RepairMethods, SourceMethods):
    """``DataArray.wavelet``: transforms, restoration and detection.

    Dask input gives dask output and computes nothing; numpy input gives numpy output, using all
    cores. NaN, ±inf and values that attrs declare as missing are gaps.
    """

    def __init__(self, image: xr.DataArray) -> None:
        self._image = image

    @allowing_empty
    def estimate_noise(self, *, dims: Dims = None, boundary: Boundary = "mirror") -> xr.DataArray:
        """The rms of a pixel's noise, away from sources, for each batch element.

        It is that of `measure_noise`, and so true of correlated noise too; of uneven noise, it is
        the median. Gaps and constant regions are left out; with nothing else, the result is 0.

        Returns
        -------
        xarray.DataArray
            One value for each batch element, in the units of the data.

        Examples
        --------
        >>> import xwave
        >>> round(float(xwave.datasets.sky(512, noise=3).image.wavelet.estimate_noise()), 1)
        3.0
        """
        from xwave.noise.api import estimate_noise

        return estimate_noise(self._image, dims, boundary)

    @allowing_empty
    def measure_noise(
        self, *, scales: int = 5, dims: Dims = None, boundary: Boundary = "mirror"
    ) -> xr.Dataset:
        """The noise as the other methods measure it by default. Their ``sigma`` takes the result.

        It is measured in cells, and in each frame of a mosaic, so a corner costs only a corner.
        Only what the data shows beyond doubt is used; the rest is that of even, white noise.

        Parameters
        ----------
        scales : int
            How many scales ``correlation`` has.

        Returns
        -------
        xarray.Dataset
            On the image's grid: ``rms`` and ``background``; ``local_gain`` and ``local_offset``,
            where the variance is gain · (signal − offset), or NaN; ``local_counts``, whether
            single photons matter; ``local_white_share`` and ``local_width``, which say that the
            rest of the noise was smoothed by a Gaussian of that σ; ``outliers``, the hot and cold
            pixels; and ``uncertain``, whose flags say why the model may be wrong.

            For the typical frame of each batch element, which takes a pass over the image:
            ``gain``, ``offset``, ``white_share`` and ``width``; ``counts``, whether it is of raw
            counts; and ``correlation``, each scale's level over that of white noise.

        Examples
        --------
        >>> import xwave
        >>> found = xwave.datasets.sky(256, noise=3).image.wavelet.measure_noise(scales=2)
        >>> round(float(found.rms.mean())), found.correlation.values.round(2)
        (3, array([1., 1.]))
        """
        from xwave.noise.api import measure_noise

        return measure_noise(self._image, scales, dims, boundary)

    @allowing_empty
    def denoise(
        self,
        method: str = "local_wiener",
        *,
        scales: int = 5,
        sigma: Sigma = None,
        k: float | Sequence[float] = 3,
        noise: str = "auto",
        positive: bool = False,
        iterations: int = 6,
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        dims: Dims = None,
        kernel: str | Sequence[float] = "b3",
        boundary: Boundary = "mirror",
        generation: int = 1,
    ) -> xr.DataArray:
        """The image without its noise, chunk by chunk, keeping no planes.

        Parameters
        ----------
        method : str
            {filters}
        scales, kernel, generation
            As for `atrous`. ``"local_wiener"`` has filters of its own, but for generation 2.
        sigma : float, array, Dataset or "per_scale", optional
            The noise, if it is known: the σ of white noise as a number, one per batch element or
            a map, which may be lazy; or the result of `measure_noise`. ``"per_scale"`` measures
            it, taking it for correlated even where that is in doubt. Where a map is 0, NaN or
            huge there is no data: those pixels are left as they are, and affect no others.
        k : float or sequence of float
            The threshold in σ, or one per scale. The Wiener filters have none.
        noise : {"auto", "gaussian", "poisson", "mixed"}
            ``"auto"`` measures its level, its variation over the image, its correlation and its
            growth with the signal, and knows raw counts. ``"gaussian"`` is one white level, found
            in one quick pass. The last two take the data for ``gain * counts + offset``, however
            few the counts, and ``"mixed"`` adds Gaussian noise of σ ``read_noise``.
        positive : bool
            Set negative values to 0; with ``"iterative"``, in every iteration.
        iterations : int
            For ``"iterative"``; at most 100.
        gain, read_noise, offset : float
            In the data's units: ``gain`` is the value of one count. It and ``offset`` may be
            arrays, over the batch or the image. With ``"auto"``, a ``gain`` that is a number and
            given alone has its offset measured.
        background, exposure : float or array, optional
            For counts: those that are expected without sources, and the exposure in any unit.
            Neither's pattern is taken for a signal, and the result is in the data's units.

        Returns
        -------
        xarray.DataArray
            The clean image, with the gaps, labels and chunks of the input.

        Examples
        --------
        >>> import xwave
        >>> sky = xwave.datasets.sky(256)
        >>> bool((sky.image.wavelet.denoise() - sky.truth).std() < 0.3)
        True
        """
        from xwave.denoising.image import denoise

        options = NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure)
        return denoise(
            self._image, denoising.named(method), options,
            dims=dims, scales=scales, kernel=kernel, boundary=boundary, generation=generation,
            k=k, iterations=iterations, positive=positive,
        )  # fmt: skip

    @allowing_empty
    def enhance(
        self,
        scales: int | None = None,
        *,
        k: float | Sequence[float] | None = None,
        edge_aware: bool = False,
        weights: Sequence[float] | None = None,
        blend: float = 0.0,
        gamma: float = 3.2,
        sigma: Sigma = None,
        noise: str = "auto",
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        dims: Dims = None,
        boundary: Boundary = "mirror",
    ) -> xr.DataArray:
        """Faint structure at all scales at once, by wavelet-optimised whitening.

        The result is a picture: it has no units, and keeps no flux.

        Parameters
        ----------
        scales : int, optional
            By default as many as the image has room for, up to 10.
        k : float or sequence of float, optional
            The soft threshold in σ, or one per scale; 0 removes no noise. By default 5 and 2 for
            the first two scales, and 1 for the others.
        edge_aware : bool
            Smooth bilaterally, which leaves weaker halos round bright features and sharp edges.
        weights : sequence of float, optional
            Factors on the scales from the finest on, and last on the smooth plane; 1 by default.
        blend, gamma : float
            The share, from 0 to 1, of the image itself, scaled to 0..1 and raised to 1 / gamma.
            Whitened planes span several units, so it shows from about 0.9 on.
        sigma, noise, gain, read_noise, offset, background, exposure
            As for `denoise`.

        Returns
        -------
        xarray.DataArray
            The picture, on the grid of the image and with its gaps.

        Examples
        --------
        >>> import numpy as np
        >>> fading = xr.DataArray(np.sin(np.arange(400)) * np.geomspace(1, 1e-3, 400))
        >>> even = fading.wavelet.enhance(1, k=0, weights=[1, 0])
        >>> float(even[20:120].std().round(1)), float(even[280:380].std().round(1))
        (1.0, 1.0)
        """
        from xwave.denoising.enhancing import Look, enhance

        look = Look(k, edge_aware, weights, blend, gamma)
        options = NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure)
        return enhance(self._image, scales, look, options, dims, boundary)

    @allowing_empty
    def deconvolve(
        self,
        psf: Psf,
        *,
        method: str = "landweber",
        resolution: Widths | None = None,
        iterations: int | None = None,
        sigma: Sigma = None,
        filter: str | None = "auto",
        wavelets: str = "atrous",
        accelerate: bool = True,
        recentre: bool = False,
        scales: int = 5,
        k: float | Sequence[float] = 3,
        noise: str = "auto",
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        dims: Dims = None,
        boundary: Boundary = "mirror",
    ) -> xr.DataArray:
        """The image without the blur of `psf`.

        The result is not negative, except where the sky itself is. A peak stays in it only if the
        data shows it.

        Parameters
        ----------
        psf : array, DataArray, float, or a float for each dimension
            Of any size, with an axis per transformed dimension. It is normalised, and loaded if
            lazy. Its centre is index n//2. Numbers are the FWHM of a Gaussian, in samples.
            A PSF that varies is a DataArray with any of the image's dimensions, whose coordinates
            are positions in the image, and then ``psf_y`` and ``psf_x``.
        method : str
            {deconvolutions}
        resolution : float, or a float for each dimension, optional
            The FWHM, in samples, of the Gaussian that a point is restored as. By default each
            source is as sharp as the data shows it to be.
        iterations : int, optional
            200 for the default method, which stops by itself region by region; else 50.
        filter : str or None
            The `denoise` method to run first. ``"auto"`` is ``"local_wiener"``, with the PSF's
            wavelets ``"hierarchical_wiener"``, and for Richardson-Lucy none.
        wavelets : {"atrous", "psf"}
            Filter à trous planes, or those of ``fourier(psf=psf)``.
        accelerate : bool
            False gives the plain Landweber iteration of the paper, which never stops by itself.
        recentre : bool
            Move the PSF's centroid to its centre. Otherwise one elsewhere gives a warning.
        sigma, scales, k, noise, gain, read_noise, offset, background, exposure
            As for `denoise`.

        Returns
        -------
        xarray.DataArray
            The sharper image, with the units, gaps, labels and chunks of the input.

        Examples
        --------
        >>> blurred = xr.DataArray([0.0] * 9 + [1, 2, 1] + [0] * 9)
        >>> blurred.wavelet.deconvolve([1, 2, 1], sigma=0).values[8:13].round(1)
        array([0., 0., 4., 0., 0.])
        """
        from xwave.deconvolution.image import Request, deconvolve

        request = Request(
            method=deconvolution.named(method, accelerate),
            noise=NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure),
            resolution=resolution,
            iterations=iterations,
            filter=filter,
            wavelets=wavelets,
            recentre=recentre,
            scales=scales,
            k=k,
            dims=dims,
            boundary=boundary,
        )
        return deconvolve(self._image, psf, request)

    def explore(self, *, catalogue: Catalogue | None = None, dims: Dims = None) -> Any:
        """An interactive view, for a notebook. It needs the extra ``view``.

        Only what is in view is computed, so the image may be of any size.

        Parameters
        ----------
        catalogue : DataFrame, astropy Table or path, optional
            Sources to draw, placed as by `measure`. Without it they are detected on demand.
        dims : sequence of str, optional
            The two to show. Each other gets a slider.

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

        return page(Scene(self._image, dims, catalogue))

    def wcs(self) -> WCS:
        """The ``astropy.wcs.WCS`` of an image from FITS, true to any slicing since.

        Its axes are the file's, in the file's order.

        Returns
        -------
        astropy.wcs.WCS
            For the pixels that this array has now.

        Raises
        ------
        ValueError
            If the array has no FITS header, or has been cut in a way that a WCS cannot follow.
        """
        from xwave.io.joined import with_true_header
        from xwave.positions.wcs import wcs

        return wcs(with_true_header(self._image))
