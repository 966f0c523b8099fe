"""A command's INPUT, and the maps that go with it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

import xwave
from xwave import _checks

_SAMPLE_SIDE = {1: 2**20, 2: 1024, 3: 100}  # of the part that a weight map is checked on
_WEIGHT_TOLERANCE = 1.5  # resampling alone changes a pixel's σ by up to this factor


@dataclass(frozen=True)
class Source:
    path: str
    variable: str | None
    dims: list[str] | None
    missing: list[float] | None
    mask: str | None
    weight: str | None
    storage_options: dict[str, object] | None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Source":
        """Its fields are removed from `options`."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls)})

    def image(self, side: int | None = None) -> xr.DataArray:
        """In chunks of that `side`, or in good ones."""
        from xwave.chunked.graph import block_shape
        from xwave.transforms.axes import choose_dims

        open_as: dict[str, Any] = {
            "dims": self.dims,
            "missing": self.missing,
            "mask": False if self.mask == "none" else self.mask,
            "storage_options": self.storage_options,
        }
        image = xwave.open_dataarray(self.path, self.variable, **open_as)
        if not side:
            return image
        chunks = dict(zip(image.dims, block_shape(image.data)))
        chunks |= dict.fromkeys(choose_dims(image, self.dims), side)
        return xwave.open_dataarray(self.path, self.variable, chunks, **open_as)

    def image_or_planes(self) -> xr.DataArray | xr.Dataset | xr.DataTree:
        from xwave.io.arrays import SeveralImages

        try:
            return self.weighted(self.image())
        except SeveralImages as several:
            try:
                return xwave.open_transform(self.path, storage_options=self.storage_options)
            except ValueError:
                raise several from None

    @property
    def words(self) -> list[str]:
        """Those that give another command this image. Storage options may hold secrets."""
        missing = None if self.missing is None else ",".join(map(str, self.missing)) or "none"
        flags = {
            "variable": self.variable,
            "missing": missing,
            "mask": self.mask,
            "weight": self.weight,
        }
        return [self.path, *(f"--{name}={value}" for name, value in flags.items() if value)]

    def companion(self, name: str) -> xr.DataArray:
        """A file, or an HDU or variable of the input."""
        from xwave.io.opening import open_companion

        return open_companion(self.path, name, "auto", self.storage_options)

    def _weight_for(self, image: xr.DataArray) -> xr.DataArray:
        from xwave.io.opening import fitted

        assert self.weight
        found = fitted(self.companion(self.weight), image, "--weight")
        return xr.DataArray(found).chunk({dim: image.chunksizes[dim] for dim in found.dims})

    def weighted(self, image: xr.DataArray) -> xr.DataArray:
        """With gaps wherever a weight says that there is no data."""
        return image.where(self._weight_for(image) > 0) if self.weight else image

    def rms(self, image: xr.DataArray) -> xr.DataArray:
        """The noise map that the weight stands for."""
        weight = self._weight_for(image)
        rms = weight.where(weight > 0) ** -0.5
        self._check_scale(image.where(weight > 0), rms)
        return rms

    def _check_scale(self, image: xr.DataArray, rms: xr.DataArray) -> None:
        """Many weight maps are only relative, as an exposure map is."""
        from xwave.transforms.axes import choose_dims

        dims = choose_dims(image, self.dims)
        half = _SAMPLE_SIDE[len(dims)] // 2
        middle = {
            dim: slice(max(n // 2 - half, 0), n // 2 + half) if dim in dims else n // 2
            for dim, n in image.sizes.items()
        }
        shown = float(image.isel(middle).wavelet.estimate_noise(dims=dims))
        stated = rms.isel(middle, missing_dims="ignore").to_numpy()
        if not shown or np.isnan(stated).all():
            return
        ratio = shown / np.nanmedian(stated)
        if not 1 / _WEIGHT_TOLERANCE < ratio < _WEIGHT_TOLERANCE:
            _checks.warn(
                f"the noise in the middle of the image is {ratio:.3g} times what --weight says. "
                "It is used as it is, so it must be the inverse variance, and not just "
                "proportional to that. Without --weight the noise is measured."
            )
