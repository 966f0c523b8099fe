"""The methods of ``DataArray.wavelet`` that find sources and measure them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xwave.accessors.docstrings import completed
from xwave.accessors.empty import allowing_empty
from xwave.noise.options import NoiseOptions, Sigma

if TYPE_CHECKING:
    from xwave.psf.given import Psf
    from xwave.transforms.axes import Dims
    from xwave.transforms.base import Boundary

Catalogue: TypeAlias = "pd.DataFrame | dict[str, ArrayLike] | str | os.PathLike[str]"  # or a Table


@completed
class SourceMethods:
    _image: xr.DataArray

    def detect(
        self,
        *,
        k: float | Sequence[float] = 4.7,
        scales: int | None = None,
        sigma: Sigma = None,
        first_scale: int | None = None,
        aperture: float | None = None,
        psf: Psf | None = None,
        zero_point: float | None = None,
        noise: str = "auto",
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        dims: Dims = None,
        boundary: Boundary = "mirror",
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A catalogue of the sources in an image or a cube, or in each of a batch. This computes.

        Parameters
        ----------
        k : float or sequence of float
            The threshold in σ, or one per scale.
        scales : int, optional
            The coarsest scale searched: 5 by default and at most 7, or in a cube 3 and 5.
        sigma, noise, gain, read_noise, offset, background, exposure
            As for `denoise`. Unless `sigma` is given, an uneven sky and crowding count as noise.
        first_scale : int, optional
            The finest scale searched; 2 by default, which leaves out hot pixels.
        aperture : float, optional
            A radius in pixels, for the columns ``flux_aperture`` and ``flux_aperture_error``.
        psf : array, float, or a FWHM for each dimension, optional
            As for `deconvolve`. It becomes one of the filters, is fitted to the point sources, and
            says what is too sharp to be a star.
        zero_point : float, optional
            The magnitude of a flux of 1, for the columns ``mag`` and ``mag_error``. By default,
            the header's.
        progress : bool, optional
            Show a progress bar for chunked input. By default, in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            ``x``, ``y`` and in a cube ``z`` (pixels from 0, x along the last dimension), ``flux``,
            their errors, ``significance``, ``scale``, ``a``, ``b`` and ``theta`` (the Gaussian's
            σ along its axes, and the degrees from x towards y), ``flags`` (a sum of
            `xwave.Flag`), ``id``, ``peak``, ``background``, ``half_light_radius``, ``parent`` (the
            ``id`` of the source that it lies on, or 0), the batch labels and world coordinates.
            Sorted by batch, z, y and x.

        Examples
        --------
        >>> import numpy as np
        >>> y, x = np.ogrid[:64, :64]
        >>> star = 100 / (8 * np.pi) * np.exp(-((x - 40.5) ** 2 + (y - 20) ** 2) / 8)
        >>> xr.DataArray(star).wavelet.detect(sigma=0.01)[["x", "y", "flux", "a"]].round(1)
              x     y   flux    a
        0  40.5  20.0  100.0  2.0
        """
        from xwave.detection.api import Request, detect
        from xwave.io.joined import with_true_header
        from xwave.io.writing.provenance import note_searched

        note_searched(self._image, sigma, gain, offset, background, exposure)
        options = NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure)
        request = Request(
            options, k, scales, first_scale, aperture, dims, boundary, psf, zero_point
        )
        return detect(with_true_header(self._image), request, progress)

    @allowing_empty
    def segment(
        self,
        *,
        k: float | Sequence[float] = 4.7,
        scales: int | None = None,
        sigma: Sigma = None,
        first_scale: int | None = None,
        aperture: float | None = None,
        psf: Psf | None = None,
        zero_point: float | None = None,
        noise: str = "auto",
        gain: ArrayLike = 1.0,
        read_noise: float | None = None,
        offset: ArrayLike = 0.0,
        background: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        dims: Dims = None,
        boundary: Boundary = "mirror",
        progress: bool | None = None,
    ) -> xr.DataArray:
        """The label image: each source's samples hold its ``id``, and all others 0.

        Parameters
        ----------
        k, scales, first_scale, aperture, psf, zero_point
            As for `detect`, so that one set of arguments serves both.
        sigma, noise, gain, read_noise, offset, background, exposure
            As for `denoise`.
        progress : bool, optional
            It does nothing here, since the result is as lazy as the image.

        Returns
        -------
        xarray.DataArray
            Integers, on the grid of the image.

        Examples
        --------
        >>> import xwave
        >>> image = xwave.datasets.sky(128).image
        >>> set(image.wavelet.segment().values.flat) == {0, *image.wavelet.detect().id}
        True
        """
        from xwave.detection.api import Request, segment

        options = NoiseOptions(sigma, noise, gain, read_noise, offset, background, exposure)
        request = Request(
            options, k, scales, first_scale, aperture, dims, boundary, psf, zero_point
        )
        return segment(self._image, request)

    def measure(
        self,
        catalogue: Catalogue,
        *,
        aperture: float | Sequence[float] | None = None,
        psf: Psf | None = None,
        sigma: Sigma = None,
        gain: float | None = None,
        zero_point: float | None = None,
        dims: Dims = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The fluxes at a catalogue's places. It finds nothing itself. This computes.

        Parameters
        ----------
        catalogue : DataFrame, astropy Table, or the path of a CSV, ECSV or FITS table
            It is matched by world coordinates if both it and the image have them, and otherwise
            by ``x`` and ``y``. With the shapes from `detect`, their amplitudes are fitted.
        aperture : float or sequence of float, optional
            A radius in pixels, for ``flux_aperture``; or several, as for ``flux_aperture_3``.
        psf : array, float, or a FWHM for each dimension, optional
            As for `deconvolve`. It is fitted to every row, in place of any shapes.
        sigma : float or array, optional
            White noise, as for `denoise`. By default it is measured on a ring round each place.
        gain : float, optional
            The value of one count, for the sources' own photon noise.
        zero_point : float, optional
            The magnitude of a flux of 1. By default, the header's.
        dims : sequence of str, optional
            The two or three dimensions that the sources lie in. The others are a batch.
        progress : bool, optional
            Show a progress bar for chunked input. By default, in a terminal or a notebook.

        Returns
        -------
        pandas.DataFrame
            For each batch element, a row for each given one, in its order: ``x``, ``y``, ``flux``,
            ``flux_error``, ``flags``, ``background``, ``id``, the apertures and magnitudes, the
            batch labels and world coordinates. A row off the image has NaN and the flag 1.

        Raises
        ------
        ValueError
            If the catalogue has no places, or has no shapes while neither `aperture` nor `psf` is
            given.

        Examples
        --------
        >>> import numpy as np
        >>> y, x = np.ogrid[:64, :64]
        >>> star = xr.DataArray(100 / (8 * np.pi) * np.exp(-((x - 40.5) ** 2 + (y - 20) ** 2) / 8))
        >>> star.wavelet.measure({"x": [40.5, 99], "y": [20, 20]}, psf=4.71).flux.round().tolist()
        [100.0, nan]
        """
        from xwave.io.formats.catalogue_reader import as_frame
        from xwave.io.joined import with_true_header
        from xwave.io.writing.provenance import note_searched
        from xwave.measurement.api import Request, measure

        note_searched(self._image, sigma)
        request = Request(aperture, psf, sigma, gain, zero_point, dims)
        return measure(with_true_header(self._image), as_frame(catalogue), request, progress)

    def model(
        self, catalogue: Catalogue, *, psf: Psf | None = None, dims: Dims = None
    ) -> xr.DataArray:
        """The image of a catalogue's sources alone, as lazy as this one and with its gaps.

        Parameters
        ----------
        catalogue : DataFrame, astropy Table or path
            As for `measure`, with ``flux``. A row with batch labels is drawn in that element only.
        psf : array, float, or a FWHM for each dimension, optional
            Draw every row as this, in place of its shape.
        dims : sequence of str, optional
            As for `measure`.

        Returns
        -------
        xarray.DataArray
            The sources, in the units of the image.

        Examples
        --------
        >>> import xwave
        >>> image = xwave.datasets.sky(256).image
        >>> left = image - image.wavelet.background() - image.wavelet.model(image.wavelet.detect())
        >>> bool(left.std() < 1.3)
        True
        """
        from xwave.io.formats.catalogue_reader import as_frame
        from xwave.io.joined import with_true_header
        from xwave.measurement.api import model

        return model(with_true_header(self._image), as_frame(catalogue), psf, dims)

    @allowing_empty
    def background(self, size: float = 64, *, dims: Dims = None) -> xr.DataArray:
        """The light that varies more slowly than `size` pixels, without the sources.

        Parameters
        ----------
        size : float
            From 4 to 1024. It should be several times as wide as the widest source.
        dims : str or sequence of str, optional
            As for `atrous`.

        Returns
        -------
        xarray.DataArray
            On the grid of the image, with its gaps.

        Examples
        --------
        >>> import xwave
        >>> sky = (xwave.datasets.sky(256).image + 100).wavelet.background()
        >>> sky.shape
        (256, 256)
        """
        from xwave.noise.api import background

        return background(self._image, size, dims)
