"""The à trous transform against its peers: float32 and 5 scales unless a row says otherwise."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from harness import fresh, in_memory, main, mosaic, opened, race, report, report_isolated, summed
from scipy import ndimage

import xwave
from xwave.io.formats.zarr.writer import codecs
from xwave.kernels import threads


def holed(j: int) -> np.ndarray:
    taps = np.zeros(4 * 2**j + 1, np.float32)
    taps[:: 2**j] = np.array([1, 4, 6, 4, 1]) / 16
    return taps


def scipy_step(block: np.ndarray, j: int) -> np.ndarray:
    rows = ndimage.correlate1d(block, holed(j), 0, mode="mirror")
    return ndimage.correlate1d(rows, holed(j), 1, mode="mirror")


def planes_by(step: Callable[[Any, int], Any], image: Any) -> tuple[list[Any], Any]:
    details = []
    for j in range(5):
        image, finer = step(image, j), image
        details.append(finer - image)
    return details, image


def memory() -> None:
    import cv2
    import watroo

    image = in_memory(4096)
    values = image.to_numpy()
    peers = {
        "watroo": lambda: watroo.AtrousTransform()(values, 5),
        "OpenCV": lambda: planes_by(lambda c, j: cv2.sepFilter2D(c, -1, *[holed(j)] * 2), values),
        "scipy": lambda: planes_by(scipy_step, values),
        "six copies": lambda: [values.copy() for _ in range(6)],
    }
    for name, peer in peers.items():
        times = race(3 if name == "scipy" else 20, xwave=image.wavelet.atrous, peer=peer)
        report(
            f"4096² in memory: {name}",
            "{:.1f}× xwave's time: {peer:.3f} s against {xwave:.3f}".format(
                times["peer"] / times["xwave"], **times
            ),
        )


def bandwidth() -> None:
    """No transform can be quicker than writing its six fresh planes."""

    def write() -> None:
        planes = threads.allocate((6, *image.shape), image.dtype)
        threads.in_threads(lambda half: half.fill(1), np.array_split(planes, 2, axis=1))

    image = in_memory(4096)
    times = race(20, xwave=image.wavelet.atrous, write=write)
    report(
        "writing six fresh planes on two threads",
        f"{6 * image.nbytes / times['write'] / 1e9:.1f} GB/s; "
        f"atrous takes {times['xwave'] / times['write']:.1f}× as long",
    )


def variants() -> None:
    image = in_memory(4096)
    gappy = image.where(np.random.default_rng(0).random(image.shape) > 0.05)
    line, cube = (xr.DataArray(image.to_numpy().reshape(s)) for s in [(-1,), (256,) * 3])
    times = race(
        12,
        plain=image.wavelet.atrous,
        gaps=gappy.wavelet.atrous,
        float64=image.astype("f8").wavelet.atrous,
        line=line.wavelet.atrous,
        cube=lambda: cube.wavelet.atrous(dims=cube.dims),
    )
    for name, seconds in times.items():
        report(
            f"2^24 samples in memory: {name}",
            f"{seconds:.3f} s, {seconds / times['plain']:.2f}× plain",
        )
    lazy, lazy_gaps = image.chunk(1024), gappy.chunk(1024)
    times = race(
        plain=lambda: summed(lazy.wavelet.atrous()), gaps=lambda: summed(lazy_gaps.wavelet.atrous())
    )
    report("4096² in chunks: gaps against none", f"{times['gaps'] / times['plain']:.2f}×")


def as_planes(details: list[da.Array], smooth: da.Array) -> xr.Dataset:
    return xr.Dataset(
        {"detail": (("scale", "y", "x"), da.stack(details)), "smooth": (("y", "x"), smooth)}
    )


def overlap_step(image: da.Array, j: int) -> da.Array:
    return image.map_overlap(partial(scipy_step, j=j), 2 * 2**j, "none", meta=image._meta)


def with_codec(planes: xr.Dataset) -> xr.Dataset:
    """As `xwave.save` compresses."""
    for variable in planes.data_vars.values():
        variable.encoding["compressors"] = codecs(variable.dtype)
    return planes


def zarr_to_zarr() -> None:
    with mosaic(8192) as store:
        image, out = opened(store), store.with_name("out.zarr")
        copies = partial(as_planes, [image.data] * 5, image.data)
        times = race(
            3,
            save=lambda: xwave.save(image.wavelet.atrous(), fresh(out)),
            to_zarr_lz4=lambda: with_codec(image.wavelet.atrous()).to_zarr(fresh(out)),
            copies_lz4=lambda: with_codec(copies()).to_zarr(fresh(out)),
            to_zarr_zstd=lambda: image.wavelet.atrous().to_zarr(fresh(out)),
            copies_zstd=lambda: copies().to_zarr(fresh(out)),
            scipy=lambda: as_planes(*planes_by(overlap_step, image.data)).to_zarr(fresh(out)),
        )
        stored = image.wavelet.atrous().persist()
        times |= race(3, planes_zstd=lambda: stored.to_zarr(fresh(out)))
    for name, seconds in times.items():
        report(f"8192² zarr to zarr: {name}", f"{seconds:.2f} s")
    for codec in ("lz4", "zstd"):
        ratio = times[f"to_zarr_{codec}"] / times[f"copies_{codec}"]
        report(f"to_zarr against six copies, {codec}", f"{ratio:.2f}× the time")
    report("save against scipy", f"{times['scipy'] / times['save']:.1f}× as fast")


def sum_planes(store: Path, scales: int = 5) -> None:
    summed(opened(store).wavelet.atrous(scales))


def six_copies(image: xr.DataArray) -> None:
    """The least that any transform behind `map_overlap` must do."""

    def copies(block: np.ndarray, block_info: dict) -> np.ndarray:
        shape = block_info[None]["chunk-shape"]
        return np.stack([block[: shape[1], : shape[2]]] * 6)

    data = image.data
    options = {"new_axis": 0, "chunks": ((6,), *data.chunks), "meta": data._meta[None]}
    data.map_overlap(copies, 62, "none", trim=False, **options).sum().compute()


def exchange() -> None:
    with mosaic(16384) as store:
        image = opened(store)
        times = race(
            3, atrous=lambda: summed(image.wavelet.atrous()), copies=lambda: six_copies(image)
        )
    report(
        "16384² from zarr, summed, over a map_overlap that makes six copies",
        "{:.2f}× the time: {atrous:.1f} s against {copies:.1f}".format(
            times["atrous"] / times["copies"], **times
        ),
    )


def denoised(store: Path, residual: bool) -> None:
    image = opened(store)
    summed(image - image.wavelet.denoise() if residual else image.wavelet.denoise())


def residual() -> None:
    with mosaic(16384) as store:
        alone, both = (
            report_isolated(f"16384², {name}", denoised, store, name != "denoise")
            for name in ("denoise", "image - denoise")
        )
    report("the residual against denoise alone", f"{both[1] / alone[1]:.2f}× the RSS")


def out_of_core() -> None:
    with mosaic(10362) as store:
        small = report_isolated("10362² from zarr, planes summed", sum_planes, store)
    with mosaic(32768) as store:
        large = report_isolated("32768² from zarr, planes summed", sum_planes, store)
    report(
        "10× the pixels", f"{large[0] / small[0]:.1f}× the time, {large[1] / small[1]:.2f}× the RSS"
    )


def deep() -> None:
    with mosaic(16384, 2048) as store:
        five, ten = (report_isolated(f"16384², {n} scales", sum_planes, store, n) for n in (5, 10))
    report("10 scales against 5", f"{ten[0] / five[0]:.1f}× the time")


if __name__ == "__main__":
    main(memory, bandwidth, variants, zarr_to_zarr, exchange, residual, out_of_core, deep)
