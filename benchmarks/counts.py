"""Few photons: false alarms, detection against a matched filter, denoising against a blur."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from harness import main, report, snr
from scipy import ndimage, spatial

import xwave  # noqa: F401

SIDE, WIDTH = 768, 1.5
PLACES = np.mgrid[32:SIDE:64, 32:SIDE:64].reshape(2, -1).T
FLUXES = {0.01: 8, 0.1: 15, 1: 35, 10: 100}  # of a source near the limit, on each background


def false_alarms() -> None:
    for level in FLUXES:
        figures = []
        for shape in ((2**20,), (1024, 1024), (100, 100, 100)):
            counts = xr.DataArray(np.random.default_rng(0).poisson(level, shape))
            planes = counts.wavelet.atrous(5 if len(shape) < 3 else 3, dims=counts.dims)
            rates = planes.wavelet.support(noise="poisson").mean(counts.dims)
            figures.append(f"{float(rates.max()) / 0.0027:.2f}")
        report(f"{level} counts", " | ".join(figures))


def points(flux: float) -> np.ndarray:
    image = np.zeros((SIDE, SIDE))
    image[tuple(PLACES.T)] = flux
    return ndimage.gaussian_filter(image, WIDTH)


def draws(mean: np.ndarray) -> Iterator[np.ndarray]:
    return (np.random.default_rng(seed).poisson(mean) for seed in range(16))


def detection() -> None:
    """The matched filter knows the sources' width, and has as many false rows over all draws."""
    tree = spatial.KDTree(PLACES)
    for level, flux in FLUXES.items():
        found, false, peaks = 0, 0, []
        for counts in draws(level + points(flux)):
            rows = xr.DataArray(counts).wavelet.detect()[["y", "x"]]
            hits = int((spatial.KDTree(rows).query(PLACES)[0] < 3).sum())
            found, false = found + hits, false + len(rows) - hits
            smooth = ndimage.gaussian_filter(counts - level * 1.0, WIDTH, mode="constant")
            at = np.argwhere(smooth == ndimage.maximum_filter(smooth, 7))
            peaks += zip(smooth[tuple(at.T)], tree.query(at)[0] < 3)
        real = np.array([hit for _, hit in sorted(peaks, reverse=True)])
        peer = real[np.cumsum(~real) <= false].sum()
        report(f"{flux} counts on {level}", f"{found} | {peer} | {false}")


def denoising() -> None:
    sky = ndimage.gaussian_filter(np.random.default_rng(9).normal(size=(SIDE, SIDE)), 14)
    sky = np.exp(0.5 * sky / sky.std())
    for level, flux in FLUXES.items():
        truth = level * sky / sky.mean() + points(2 * flux)
        counts = next(draws(truth))
        clean = xr.DataArray(counts).wavelet.denoise().to_numpy()
        blurs = (ndimage.gaussian_filter(1.0 * counts, w) for w in np.geomspace(0.5, 12, 20))
        near = ndimage.maximum_filter(points(1) == points(1).max(), 9)
        kept = (clean - truth + points(2 * flux))[near].sum() / points(2 * flux)[near].sum()
        report(
            f"{2 * flux} counts on {level}",
            f"{snr(truth, clean) - max(snr(truth, blur) for blur in blurs):+.1f} dB | "
            f"{clean.sum() / counts.sum() - 1:+.2%} | {kept - 1:+.0%}",
        )


if __name__ == "__main__":
    main(false_alarms, detection, denoising)
