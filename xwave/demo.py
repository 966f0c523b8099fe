"""`xwave demo`: a mosaic from zarr to zarr, and back."""

import importlib.util
import time
from collections.abc import Callable
from pathlib import Path

import xwave


def run(folder: Path, size: int, progress: bool | None, say: Callable[[str], None]) -> None:
    mosaic, stored, picture = (folder / name for name in ("sky.zarr", "planes.zarr", "planes.png"))
    say(f"Writing a synthetic sky of {size}×{size} pixels to {mosaic}")
    xwave.save(xwave.datasets.sky(size).image, mosaic, overwrite=True, progress=progress)

    image, start = xwave.open_dataarray(mosaic), time.perf_counter()
    say(f"Transforming it, in 5 scales, to {stored}")
    xwave.save(image.wavelet.atrous(scales=5), stored, overwrite=True, progress=progress)
    say(f"That took {time.perf_counter() - start:.1f} s")

    planes = xwave.open_transform(stored)
    error = float(abs(planes.wavelet.reconstruct() - image).max())
    say(f"Largest reconstruction error: {error:.2g}, in pixels of up to {float(image.max()):.0f}")
    if importlib.util.find_spec("matplotlib") is None:
        say('No picture: that needs matplotlib, from pip install ".[plot]"')
        return
    planes.isel(y=slice(512), x=slice(512)).wavelet.plot().savefig(picture, dpi=90)
    say(f"A corner of the planes: {picture}")
