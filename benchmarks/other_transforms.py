"""The continuous and decimated transforms against PyWavelets, and out of core."""

from functools import partial

import numpy as np
import pywt
import xarray as xr
from harness import in_memory, main, mosaic, race, report, report_isolated, transformed


def speed() -> None:
    signal, scales = np.random.default_rng(0).normal(size=2**20), np.geomspace(1, 256, 64)
    times = race(
        2,
        xwave=partial(xr.DataArray(signal).wavelet.cwt, scales),
        conv=partial(pywt.cwt, signal, scales, "mexh", method="conv"),
        fft=partial(pywt.cwt, signal, scales, "mexh", method="fft"),
    )
    peer = min(times["conv"], times["fft"])
    report(
        "cwt of 2^20 samples, 64 scales",
        f"{times['xwave']:.2f} s, {peer / times['xwave']:.1f}× pywt.cwt",
    )
    for name, data in (
        ("4096²", in_memory(4096)),
        ("2^24 samples", xr.DataArray(np.tile(signal, 16))),
    ):
        peer = partial(pywt.wavedecn, data.to_numpy(), "db2", level=3)
        times = race(15, xwave=data.wavelet.dwt, pywt=peer)
        report(
            f"dwt of {name}",
            f"{times['xwave']:.2f} s, {times['xwave'] / times['pywt']:.2f}× PyWavelets' time",
        )


def out_of_core() -> None:
    with mosaic(16384) as store:
        report_isolated(
            "16384²: cwt, 5 scales", transformed, store, "cwt", {"scales": [1, 2, 4, 8, 16]}
        )
        report_isolated("16384²: dwt", transformed, store, "dwt", {})
        report_isolated("16384²: lifting", transformed, store, "lifting", {})


if __name__ == "__main__":
    main(speed, out_of_core)
