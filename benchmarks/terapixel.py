"""Mosaics of 10⁶×10⁶ pixels, which cost nothing to make: a fill value, and no chunk written."""

import time
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from threading import Thread

import numpy as np
import psutil
import xarray as xr
import zarr
from dask.callbacks import Callback
from harness import isolated, main, mosaic, report, scratch

import xwave
from xwave.chunked import reading

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


def empty(folder: Path, side: int = 10**6) -> Path:
    path = folder / f"{side}.zarr"
    zarr.create_array(path, shape=(side, side), chunks=(2048, 2048), dtype="f4", fill_value=1)
    return path


def written(target: Path) -> dict[Path, int]:
    return {p: p.stat().st_ino for p in Path(f"{target}.partial/new").rglob("*") if p.is_file()}


def cut_out() -> None:
    methods = {
        "atrous": lambda image: image.wavelet.atrous().detail.isel(scale=2, **window),
        "denoise, σ given": lambda image: image.wavelet.denoise(sigma=1).isel(window),
    }
    with scratch() as folder:
        store = empty(folder)
        for name, method in methods.items():
            window = {"y": slice(500), "x": slice(500)}
            method(xr.DataArray(np.ones((600, 600), "f4"), dims=["y", "x"]).chunk(300)).compute()
            window = {"y": slice(500_000, 500_500), "x": slice(700_500, 701_000)}
            start = time.process_time()
            method(xwave.open_dataarray(store)).compute()
            report(f"a 500² cut-out: {name}", f"{time.process_time() - start:.2f} s of CPU")


def crossover() -> None:
    """What a graph of exchanges costs before any work, which sets `reading.LARGE_GRID`."""
    with scratch() as folder:
        for count in (32, 64, 128):
            image = xwave.open_dataarray(empty(folder, 2048 * count), chunks=2048) + 0
            start = time.process_time()
            image.wavelet.atrous().smooth[:500, :500].compute()
            report(
                f"a corner of {count**2} chunks, by exchange",
                f"{time.process_time() - start:.1f} s",
            )


def save_for(seconds: float, store: Path, target: Path) -> None:
    end = time.monotonic() + seconds

    def stop(*_: object) -> None:
        if time.monotonic() > end:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt), Callback(posttask=stop):
        xwave.save(xwave.open_dataarray(store).wavelet.atrous(), target, progress=False)


def save() -> None:
    with scratch() as folder:
        for side in (10**5, 10**6):
            store, target = empty(folder, side), folder / f"planes{side}.zarr"
            _, peak = isolated(save_for, 60, store, target)
            report(
                f"save of {side}², for a minute",
                f"{len(first := written(target))} chunks, {peak:.2f} GB",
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
                xwave.save(xwave.open_dataarray(store).wavelet.atrous(), target, progress=False)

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
    """On real pixels, which must be decoded and compressed, by both routes."""
    with mosaic(16384, 2048) as store:
        for route, limit in (("exchange", reading.LARGE_GRID), ("windows", 0)):
            reading.LARGE_GRID, before = limit, reading.LARGE_GRID
            image = xwave.open_dataarray(store)
            for name, result in (
                ("atrous", image.wavelet.atrous()),
                ("denoise", image.wavelet.denoise()),
            ):
                start = time.process_time()
                xwave.save(result, store.with_name("out.zarr"), overwrite=True, progress=False)
                cost = (time.process_time() - start) / image.size * 1e6
                report(
                    f"save of {name}, by {route}",
                    f"{cost:.3f} core-s a megapixel",
                )
            reading.LARGE_GRID = before


if __name__ == "__main__":
    main(cut_out, crossover, save, cluster, larger_than_memory, rate)
