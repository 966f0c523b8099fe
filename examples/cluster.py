"""Denoise a mosaic and list its sources on a dask cluster.

    python examples/cluster.py [FOLDER [SCHEDULER]]

Without a scheduler's address it starts two workers on this machine. Every worker needs xwave, and
must see FOLDER. If the script dies while it saves, running it again resumes.
"""

import sys
from pathlib import Path

from distributed import Client

import xwave


def main(folder: str = "cluster-example", address: str | None = None) -> None:
    mosaic, clean = Path(folder, "mosaic.zarr"), Path(folder, "clean.zarr")
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(address) if address else Client(**local):
        if not mosaic.exists():
            xwave.save(xwave.datasets.sky(1024, chunks=512).image, mosaic)
        image = xwave.open_dataarray(mosaic, chunks=512)
        xwave.save(image.wavelet.denoise(), clean, overwrite=True)
        catalogue = image.wavelet.detect()
    xwave.save(catalogue, Path(folder, "sources.csv"), overwrite=True)
    print(f"{len(catalogue)} sources")


if __name__ == "__main__":
    main(*sys.argv[1:])
