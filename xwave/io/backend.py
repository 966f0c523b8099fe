"""``xarray.open_dataset("image.fits")``. xarray imports this on every open, so it stays light."""

import os
import re
from collections.abc import Iterable

import xarray as xr


class FitsBackend(xr.backends.BackendEntrypoint):
    description = "Open a FITS image lazily, with its WCS"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "hdu", "storage_options")

    def guess_can_open(self, filename_or_obj: object) -> bool:
        named = isinstance(filename_or_obj, str | os.PathLike)
        return named and bool(re.search(r"\.(fits?|fts)(\.gz|\.fz)?$", str(filename_or_obj), re.I))

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: str | os.PathLike[str],
        *,
        drop_variables: str | Iterable[str] | None = None,
        hdu: str | int | None = None,
        storage_options: dict[str, object] | None = None,
    ) -> xr.Dataset:
        from xwave.io.opening import open_dataarray

        image = open_dataarray(filename_or_obj, hdu, None, storage_options=storage_options)
        return image.to_dataset(name=image.name or "image").drop_vars(
            drop_variables or [], errors="ignore"
        )
