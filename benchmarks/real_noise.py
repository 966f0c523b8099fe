"""The default denoiser, told nothing, against BM3D told the noise exactly, on real images.

    python benchmarks/real_noise.py leads --images gc_2mass_j.fits HorseHead.fits

scikit-image's samples follow the images given. An image's own noise counts as part of its truth.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from harness import images, main, report, snr
from scipy import ndimage
from skimage import data

import xwave  # noqa: F401

SIDE = 384
GAIN = 0.02  # of a count, in deviations of the image


class Case(NamedTuple):
    noisy: np.ndarray
    peer: Callable[[], np.ndarray]


def truths(given: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """The middle of each, with mean 0 and deviation 1."""
    samples = {"hubble": data.hubble_deep_field().mean(-1), "camera": data.camera()}
    for name, image in (given | samples).items():
        top, left = (max(n - SIDE, 0) // 2 for n in image.shape)
        crop = image[top : top + SIDE, left : left + SIDE].astype(float)
        yield name, (crop - crop.mean()) / crop.std()


def bm3d(noisy: np.ndarray, sigma: float, kernel: np.ndarray | None = None) -> np.ndarray:
    np.trapz = np.trapezoid  # noqa: NPY201  # which bm3d still calls
    from bm3d import bm3d as run

    unit = 10 * sigma  # its thresholds for matching suit a σ of about 0.1
    if kernel is None:
        return unit * run(noisy / unit, 0.1)
    return unit * run(
        noisy / unit, np.abs(np.fft.fft2(0.1 * kernel, noisy.shape)) ** 2 * noisy.size
    )


def cases(truth: np.ndarray) -> dict[str, Case]:
    rng = np.random.default_rng(0)
    low, high, white, other = rng.normal(size=(4, *truth.shape))
    low, high = truth + 0.1 * low, truth + 0.5 * high
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 4), 1)
    kernel /= np.linalg.norm(kernel)
    correlated = truth + 0.3 * ndimage.convolve(white, kernel, mode="wrap")
    level = np.linspace(0.1, 0.6, truth.shape[1])
    uneven = truth + level * other
    zero = truth.min() - 10 * GAIN
    counts = rng.poisson((truth - zero) / GAIN)

    def by_anscombe() -> np.ndarray:
        return GAIN * ((bm3d(2 * np.sqrt(counts + 3 / 8), 1) / 2) ** 2 - 1 / 8) + zero

    return {
        "white, 0.1": Case(low, lambda: bm3d(low, 0.1)),
        "white, 0.5": Case(high, lambda: bm3d(high, 0.5)),
        "correlated": Case(correlated, lambda: bm3d(correlated, 0.3, kernel)),
        "uneven": Case(uneven, lambda: level * bm3d(uneven / level, 1)),
        "photon": Case(GAIN * counts + zero, by_anscombe),
    }


def leads() -> None:
    table, gains = {}, []
    for name, truth in truths(images()):
        for kind, case in cases(truth).items():
            ours = snr(truth, xr.DataArray(case.noisy.astype("f4")).wavelet.denoise())
            table.setdefault(kind, {})[name] = ours - snr(truth, case.peer())
            gains.append(ours - snr(truth, case.noisy))
        report(name, " | ".join(f"{row[name]:+.1f}" for row in table.values()))
    report("mean", " | ".join(f"{np.mean(list(row.values())):+.2f}" for row in table.values()))
    report("the least gain over the input", f"{min(gains):+.2f} dB")


if __name__ == "__main__":
    main(leads)
