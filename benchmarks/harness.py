"""What the benchmarks share: timing side by side, peak memory, scratch stores, the report."""

import argparse
import multiprocessing
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

import xwave

warnings.filterwarnings("ignore", "Consolidated metadata")
THREADS = 2


def race(repeats: int = 5, **jobs: Callable[[], Any]) -> dict[str, float]:
    """Each job's best time in seconds. They take turns, so that drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    with dask.config.set(num_workers=THREADS):
        for _ in range(repeats):
            for name, job in jobs.items():
                start = time.perf_counter()
                job()
                times[name].append(time.perf_counter() - start)
    return {name: min(taken) for name, taken in times.items()}


def _measured(job: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    seconds = race(1, job=lambda: job(*arguments))["job"]
    # ru_maxrss would count the parent's memory from before the exec.
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return seconds, int(peak) * 1024 / 1e9


def isolated(job: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Seconds and peak RSS in GB of `job`, in a process of its own. Needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job, *arguments).result()


def report(work: str, figure: str) -> None:
    print(f"| {work} | {figure} |", flush=True)


def report_isolated(work: str, job: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    seconds, peak = isolated(job, *arguments)
    report(work, f"{seconds:.1f} s, {peak:.2f} GB")
    return seconds, peak


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="xwave-bench-") as folder:
        yield Path(folder)


def fresh(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    return path


@contextmanager
def mosaic(size: int, chunks: int = 1024) -> Iterator[Path]:
    """A synthetic sky in zarr's default codec, deleted afterwards."""
    with scratch() as folder:
        xwave.datasets.sky(size, chunks=chunks).image.to_zarr(folder / "sky.zarr")
        yield folder / "sky.zarr"


def opened(store: Path) -> xr.DataArray:
    return xr.open_zarr(store)["image"]


def summed(result: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
    """Compute every value of a result without keeping or writing any."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="image")
    nodes = result.subtree if isinstance(result, xr.DataTree) else [result]
    dask.compute(*(array.data.sum() for node in nodes for array in node.data_vars.values()))


def transformed(store: Path, method: str, options: dict[str, Any]) -> None:
    summed(getattr(opened(store).wavelet, method)(**options))


def in_memory(size: int) -> xr.DataArray:
    return xwave.datasets.sky(size).image.compute()


def snr(truth: Any, estimate: Any) -> float:
    """Eq. 49 of Starck & Bijaoui, in dB."""
    truth, estimate = np.asarray(truth, float), np.asarray(estimate, float)
    return float(10 * np.log10(np.nansum(truth**2) / np.nansum((truth - estimate) ** 2)))


@cache
def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help="the functions to run; by default all")
    parser.add_argument("--images", nargs="+", type=Path, default=[], help="real images to use")
    return parser.parse_args()


def images() -> dict[str, np.ndarray]:
    """The first 2-D plane of each file after --images."""
    if not _arguments().images:
        raise SystemExit("this part needs real images: give their paths after --images")
    planes = {}
    for path in _arguments().images:
        path, _, variable = str(path).partition("::")
        image = xwave.open_dataarray(path, variable or None).squeeze()
        planes[Path(path).name] = image[(0,) * (image.ndim - 2)].to_numpy().astype(float)
    return planes


def folder() -> Path:
    """That of the first file after --images, for parts that need particular files."""
    if not _arguments().images:
        raise SystemExit("this part needs real files: give their folder after --images")
    path = _arguments().images[0]
    return path if path.is_dir() else path.parent


def main(*parts: Callable[[], None]) -> None:
    by_name = {part.__name__: part for part in parts}
    for name in _arguments().parts or by_name:
        by_name[name]()
