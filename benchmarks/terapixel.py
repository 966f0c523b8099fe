"""Mosaics of 10⁶×10⁶ pixels, which cost nothing to make: a fill value, and no chunk written."""

import itertools
import time
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from pathlib import Path
from threading import Thread

import dask
import numpy as np
import psutil
import xarray as xr
import zarr
from dask.callbacks import Callback
from harness import THREADS, fresh, in_memory, isolated, main, mosaic, opened, race, report, scratch

import xwave

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


CHUNK = 2048
INPUTS = {
    "xwave.open_dataarray": lambda store: xwave.open_dataarray(store, "image"),
    "xr.open_zarr": opened,
    "image * 2": lambda store: opened(store) * 2,
    "image[1000:, 1000:]": lambda store: opened(store)[1000:, 1000:],
    "image.where(weight > 0)": lambda store: (d := xr.open_zarr(store)).image.where(d.weight > 0),
}
METHODS = {
    "one scale of atrous": lambda image: image.wavelet.atrous().detail.sel(scale=3),
    "hard, σ given": lambda image: (
        image.wavelet.atrous().wavelet.filter("hard", sigma=1).wavelet.reconstruct()
    ),
}
MEASURING = {
    "denoise": lambda image: image.wavelet.denoise(),
    "hard": lambda image: image.wavelet.atrous().wavelet.filter("hard").wavelet.reconstruct(),
}


def empty(folder: Path, side: int = 10**6) -> Path:
    group = zarr.create_group(path := folder / f"{side}.zarr")
    layout = {"shape": (side, side), "chunks": (CHUNK, CHUNK), "dimension_names": ["y", "x"]}
    for name in ("image", "weight"):
        group.create_array(name, dtype="f4", fill_value=1, **layout)
    zarr.consolidate_metadata(path)
    return path


def with_sky(folder: Path, side: int) -> tuple[Path, int]:
    """With real pixels in the 3×3 chunks in its middle; and where the middle one starts."""
    path, middle = empty(folder, side), side // CHUNK // 2 * CHUNK
    around = slice(middle - CHUNK, middle + 2 * CHUNK)
    zarr.open_array(path / "image")[around, around] = in_memory(3 * CHUNK).to_numpy()
    return path, middle


def written(target: Path) -> dict[Path, int]:
    return {p: p.stat().st_ino for p in Path(f"{target}.partial/new").rglob("*") if p.is_file()}


def cut_out_times(method: str, source: str, *stores: tuple[Path, int]) -> list[float]:
    """The least CPU time for a 500² cut-out of each store, from opening it."""
    times: dict[Path, list[float]] = {path: [] for path, _ in stores}
    for path, middle in stores * 3:
        start, window = time.process_time(), slice(middle + 100, middle + 600)
        (METHODS | MEASURING)[method](INPUTS[source](path))[window, window].compute()
        times[path].append(time.process_time() - start)
    return [min(each) for each in times.values()]


def _cut_outs(methods: Iterable[str], sources: Iterable[str]) -> None:
    with scratch() as folder, dask.config.set(num_workers=THREADS):
        stores = with_sky(folder, 3 * CHUNK), with_sky(folder, 10**6)
        for method, source in itertools.product(methods, sources):
            small, huge = cut_out_times(method, source, *stores)
            _, peak = isolated(cut_out_times, method, source, stores[1])
            report(
                f"a 500² cut-out: {method}, from {source}",
                f"{huge:.2f} s of CPU, {huge / small:.1f}× that from 3×3 chunks; {peak:.2f} GB",
            )


def cut_out() -> None:
    _cut_outs(METHODS, INPUTS)


def cut_out_with_noise() -> None:
    _cut_outs(MEASURING, ["xwave.open_dataarray", "xr.open_zarr"])


def plotted(source: Callable[[Path], xr.DataArray], store: Path) -> None:
    source(store).wavelet.atrous().wavelet.plot()


def plot() -> None:
    with scratch() as folder:
        store, _ = with_sky(folder, 10**6)
        for name, source in INPUTS.items():
            seconds = race(1, plot=partial(plotted, source, store))["plot"]
            report(f"plot of atrous, from {name}", f"{seconds:.1f} s")


def empty_sky() -> None:
    """One chunk of 16 has data. The others were never written."""
    with scratch() as folder:
        for chunk in (1024, 2048):
            values, jobs = in_memory(chunk).to_numpy(), {}
            for name, side, at in (("alone", chunk, 0), ("mosaic", 4 * chunk, chunk)):
                array = zarr.create_array(
                    store := fresh(folder / name),
                    shape=(side, side), chunks=(chunk, chunk), dtype="f4", fill_value=np.nan,
                )  # fmt: skip
                array[at : at + chunk, at : at + chunk] = values
                jobs[name] = partial(save_denoised, store, chunk)
            times = race(3, **jobs)
            report(
                f"denoise saved, 15 of 16 chunks of {chunk}² empty",
                f"{times['mosaic'] / times['alone']:.2f}× the time for the data alone",
            )


def save_denoised(store: Path, chunk: int) -> None:
    clean = xwave.open_dataarray(store, chunks=chunk).wavelet.denoise()
    xwave.save(clean, fresh(store.with_name("clean.zarr")), progress=False)


def save_for(seconds: float, store: Path, target: Path) -> None:
    end = time.monotonic() + seconds

    def stop(*_: object) -> None:
        if time.monotonic() > end:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt), Callback(posttask=stop):
        xwave.save(opened(store).wavelet.atrous(), target, progress=False)


def save() -> None:
    with scratch() as folder:
        for side in (10**5, 10**6):
            store, target = empty(folder, side), folder / f"planes{side}.zarr"
            start = time.time()
            _, peak = isolated(save_for, 60, store, target)
            first = written(target)
            wait = min(path.stat().st_mtime for path in first) - start
            report(
                f"save of {side}², for a minute",
                f"{len(first)} chunks, the first after {wait:.0f} s; {peak:.2f} GB",
            )
        isolated(save_for, 20, store, target)
        kept = len(first.items() & written(target).items())
        report("resumed for 20 s", f"{kept} chunks kept, {len(written(target)) - kept} more")


def cluster(minutes: float = 2) -> None:
    """The scheduler runs in this process, beside the client."""
    import distributed

    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        scratch() as folder,
        distributed.Client(n_workers=2, scheduler_kwargs=options, **LOOPBACK) as client,
    ):
        store, target, samples = empty(folder), folder / "planes.zarr", []
        process = psutil.Process()

        def job() -> None:
            with suppress(CancelledError):  # it ends when the cluster does
                xwave.save(opened(store).wavelet.atrous(), target, progress=False)

        Thread(target=job, daemon=True).start()
        for step in range(6):
            time.sleep(minutes * 10)
            if step == 2:
                psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values()))).kill()
            cpu = sum(process.cpu_times()[:2])
            samples.append(
                (
                    len(written(target)),
                    process.memory_info().rss / 1e9,
                    cpu,
                    client.cluster.scheduler.n_tasks,
                )
            )
        chunks, memory, cpu, tasks = np.transpose(samples)
    report(
        "chunks in each sixth; a worker is killed after the third",
        str(np.diff(chunks, prepend=0).astype(int)),
    )
    report("memory of scheduler and client together, in GB", str(memory.round(2)))
    each = (tasks[-1] - tasks[0]) / (chunks[-1] - chunks[0]) * 6
    cost = (cpu[-1] - cpu[0]) / (tasks[-1] - tasks[0])
    report(
        "their CPU time a task",
        f"{1000 * cost:.2f} ms, with {each:.0f} tasks for six planes",
    )


def spilled(dask_worker: object) -> int:
    return int(dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0))  # type: ignore[attr-defined]


def larger_than_memory() -> None:
    import distributed

    with (
        mosaic(32768) as store,
        distributed.Client(n_workers=2, memory_limit="700MB", **LOOPBACK) as client,
    ):
        start = time.perf_counter()
        clean = xwave.open_dataarray(store).wavelet.denoise("hard", noise="gaussian")
        xwave.save(clean, store.with_name("clean.zarr"), progress=False)
        seconds, spill = time.perf_counter() - start, sum(client.run(spilled).values())
        report(
            "4.3 GB through denoise and save, on two workers of 0.7 GB",
            f"{seconds:.0f} s, {spill} bytes spilled",
        )


def rate() -> None:
    """On real pixels, which must be decoded and compressed."""
    with mosaic(16384, CHUNK) as store:
        image = opened(store)
        for name in ("atrous", "denoise"):
            start, result = time.process_time(), getattr(image.wavelet, name)()
            xwave.save(result, fresh(store.with_name("out.zarr")), progress=False)
            cost = (time.process_time() - start) / image.size * 1e6
            report(f"save of {name}", f"{cost:.3f} core-s a megapixel")


if __name__ == "__main__":
    main(cut_out, cut_out_with_noise, plot, empty_sky, save, cluster, larger_than_memory, rate)
