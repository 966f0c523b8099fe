"""The command on a large FITS file, start-up costs, and a second worker."""

import os
import subprocess
import sys
from pathlib import Path

from harness import fresh, main, mosaic, opened, race, report, report_isolated, scratch

import xwave
from xwave import cli


def denoise_file(source: Path, target: Path) -> None:
    cli.main(["denoise", str(source), str(target), "--workers", "2", "--quiet"])


def command() -> None:
    with mosaic(16384) as store, scratch() as folder:
        xwave.save(opened(store), folder / "sky.fits", progress=False)
        report_isolated(
            "xwave denoise, 16384² FITS to zarr",
            denoise_file,
            folder / "sky.fits",
            folder / "clean.zarr",
        )


def start_up() -> None:
    def python(code: str, **environment: str) -> None:
        subprocess.run(
            [sys.executable, "-c", code],
            check=True,
            env=os.environ | environment,
            stdout=subprocess.DEVNULL,
        )

    call = (
        "import xwave, xarray, numpy; xarray.DataArray(numpy.ones((64, 64), 'f4')).wavelet.atrous()"
    )
    with scratch() as cache:
        cold = race(1, cold=lambda: python(call, NUMBA_CACHE_DIR=str(cache)))
        times = cold | race(
            2,
            cached=lambda: python(call, NUMBA_CACHE_DIR=str(cache)),
            xarray=lambda: python("import xarray"),
            xwave=lambda: python("import xwave"),
            help=lambda: python("from xwave.cli import main; main(['--help'])"),
        )
    report(
        "import xwave; xarray alone; --help",
        "{xwave:.2f}; {xarray:.2f}; {help:.2f} s".format(**times),
    )
    report(
        "a process with one atrous call: compiling; cached",
        "{cold:.1f}; {cached:.1f} s".format(**times),
    )


def workers() -> None:
    from distributed import Client

    times = {}
    with mosaic(8192) as store, scratch() as folder:
        for count in (1, 2):
            with Client(
                n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ):
                planes = opened(store).wavelet.atrous()
                times[count] = race(
                    2, save=lambda p=planes: xwave.save(p, fresh(folder / "out.zarr"))
                )["save"]
        stored = sum(
            file.stat().st_size for file in (folder / "out.zarr").rglob("*") if file.is_file()
        )
    report("8192² zarr to zarr: one worker process; two", f"{times[1]:.1f}; {times[2]:.1f} s")
    report("stored size of the planes", f"{stored / planes.nbytes:.0%}")


if __name__ == "__main__":
    main(command, start_up, workers)
