"""Deconvolution against scikit-image's Richardson-Lucy, and the Fourier transforms out of core."""

import numpy as np
import xarray as xr
from harness import (
    images,
    in_memory,
    main,
    mosaic,
    race,
    report,
    report_isolated,
    snr,
    transformed,
)
from scipy import ndimage
from skimage.restoration import richardson_lucy

_y, _x = np.ogrid[-15:16, -15:16]
PSF = (1 + (_x**2 + _y**2) / 9) ** -2.5
PSF /= PSF.sum()
STOPS = (5, 10, 15, 20, 25, 30, 40, 50, 70, 100, 150, 200, 300, 500, 1000, 2000)


def contest(name: str, truth: np.ndarray) -> None:
    blurred = ndimage.convolve(truth, PSF, mode="mirror")
    data = blurred + np.random.default_rng(0).normal(0, 0.1 * blurred.std(), truth.shape)
    padded, core = np.pad(np.maximum(data, 0), 32, "reflect"), np.s_[32:-32, 32:-32]
    scores = []
    for n in STOPS:
        scores.append((snr(truth, richardson_lucy(padded, PSF, n, clip=False)[core]), n))
        if max(scores) not in scores[-2:]:
            break
    peer, stop = max(scores)
    ours = xr.DataArray(data).wavelet.deconvolve(PSF)
    report(
        name,
        f"blurred {snr(truth, data):.1f} | Richardson-Lucy {peer:.1f} at {stop} | "
        f"default {snr(truth, ours):.1f} | flux {float(ours.sum()) / truth.sum() - 1:+.2%}",
    )


def real() -> None:
    for name, truth in images().items():
        contest(name, truth)


def star_fields() -> None:
    rng = np.random.default_rng(1)

    def field(count: int, width: float) -> np.ndarray:
        stars = np.zeros((256, 256))
        np.add.at(stars, tuple(rng.integers(0, 256, (2, count))), 10 ** rng.uniform(2, 3.5, count))
        return ndimage.gaussian_filter(stars, width)

    for count, width in [(1500, 0), (6000, 0), (1500, 0.7), (1500, 1), (800, 1.5)]:
        contest(f"{count} stars of σ = {width} px", field(count, width))
    contest("1500 stars of σ = 0.7 to 1.5 px", sum(field(500, w) for w in (0.7, 1.1, 1.5)))
    contest("1500 stars of σ = 1 px on a nebula", field(1500, 1) + 30 * field(100, 15))
    mixed = field(500, 0) / 4 + field(500, 1) + 3 * field(200, 3)
    contest("points, stars and blobs of σ = 3 px", mixed)


def varying() -> None:
    """The FWHM doubles from left to right."""
    rng, side, nodes = np.random.default_rng(0), 1024, np.linspace(0, 1023, 9)
    table = rng.uniform([0, 0, 2], [side, side, 3.5], (10_000, 3))

    def width_at(x: np.ndarray) -> np.ndarray:
        return 1.3 * (1 + x / side)

    def drawn(widths: np.ndarray) -> np.ndarray:
        y, x = (
            np.exp(-(((np.arange(side) - np.c_[at]) / np.c_[widths]) ** 2) / 2)
            for at in table.T[:2]
        )
        return (y.T * 10 ** table[:, 2] / (2 * np.pi * widths**2)) @ x

    def gaussian(x: float) -> np.ndarray:
        return np.exp(-(_x**2 + _y**2) / (2 * width_at(x) ** 2))

    truth = drawn(np.ones(len(table)))
    data = drawn(np.hypot(1, width_at(table[:, 1]))) + rng.normal(size=truth.shape)
    image = xr.DataArray(data.astype("f4"), dims=["y", "x"])
    grid = xr.DataArray([gaussian(x) for x in nodes], {"x": nodes}, ["x", "psf_y", "psf_x"])
    result = image.wavelet.deconvolve(grid)
    for start in range(16, side, 280):
        # Alone it has a margin, since the stars at a cut are not as the boundary rule says.
        part, wider = np.s_[:, start : start + 96], np.s_[:, start - 16 : start + 112]
        alone = image[wider].wavelet.deconvolve(gaussian(start + 48))[:, 16:-16]
        lead = snr(truth[part], result[part]) - snr(truth[part], alone)
        report(f"96 columns from {start}, over alone", f"{lead:+.1f} dB")
    times = race(
        2,
        grid=lambda: image.wavelet.deconvolve(grid),
        one=lambda: image.wavelet.deconvolve(grid[4]),
    )
    report("time, over that of one PSF", f"{times['grid'] / times['one']:.2f}×")


def speed() -> None:
    image, psf = in_memory(2048), PSF.astype("f4")
    times = race(
        3,
        ten=lambda: image.wavelet.deconvolve(psf, iterations=10),
        fifty=lambda: image.wavelet.deconvolve(psf, iterations=50),
        skimage=lambda: richardson_lucy(image.to_numpy(), psf, 50, clip=False),
    )
    each, peer = (times["fifty"] - times["ten"]) / 40, times["skimage"] / 50
    report("2048², an iteration", f"{each:.3f} s, {peer / each:.1f}× scikit-image")
    report("50 iterations, denoising included", f"{times['skimage'] / times['fifty']:.1f}×")


def out_of_core() -> None:
    with mosaic(16384) as store:
        for method in ("fourier", "pyramid"):
            for wavelet in ("difference", "energy"):
                report_isolated(
                    f"16384²: {method}, {wavelet}", transformed, store, method, {"wavelet": wavelet}
                )
    with mosaic(8192) as store:
        report_isolated("8192²: deconvolve", transformed, store, "deconvolve", {"psf": PSF})


if __name__ == "__main__":
    main(real, star_fields, varying, speed, out_of_core)
