"""The default denoiser, told nothing, on mosaics of unlike frames and on frames with a known truth.

python benchmarks/instruments.py mosaic
python benchmarks/instruments.py repeats --images raw.tif mean.tif other_raw.tif other_mean.tif
"""

import numpy as np
import xarray as xr
from harness import images, main, report, snr
from real_noise import bm3d
from scipy import ndimage

import xwave

TILE = 1024


def gained(truth: np.ndarray, noisy: np.ndarray, clean: np.ndarray) -> float:
    return snr(truth, clean) - snr(truth, noisy)


def denoised(noisy: np.ndarray, chunks: int | None = None) -> np.ndarray:
    image = xr.DataArray(noisy.astype("f4"), dims=["y", "x"])
    return (image.chunk(chunks) if chunks else image).wavelet.denoise().to_numpy()


def mosaic() -> None:
    """White, shifted, regridded and photon noise. Cut at the top left, its seams lie in cells."""
    rng, shape = np.random.default_rng(0), (2 * TILE, 2 * TILE)
    glow = ndimage.gaussian_filter(rng.normal(size=shape), 20)
    scene = xwave.datasets.sky(shape).truth.to_numpy().clip(0) + 30 * np.exp(glow / glow.std() / 2)
    white, shifted, regridded = rng.normal(size=(3, TILE, TILE))
    shifted = ndimage.shift(shifted, 0.5, order=1, mode="wrap")
    regridded = ndimage.zoom(regridded, 1.5, order=1)[:TILE, :TILE]
    photons = 3 * rng.poisson(scene[TILE:, TILE:] / 3) - scene[TILE:, TILE:]
    frames = scene + np.block([[2 * white, 8 * shifted], [5 * regridded, photons]])
    for cut, chunks in ((0, None), (0, 700), (301, None), (301, 512)):
        truth, noisy = scene[cut:, cut:], frames[cut:, cut:]
        halves = np.s_[: TILE - cut], np.s_[TILE - cut :]
        together, gains = denoised(noisy, chunks), []
        for tile in ((y, x) for y in halves for x in halves):
            results = together[tile], denoised(noisy[tile])
            gains.append("/".join(f"{gained(truth[tile], noisy[tile], r):.1f}" for r in results))
        report(f"cut by {cut}, in chunks of {chunks}: dB in the mosaic/alone", ", ".join(gains))


def repeats() -> None:
    """The images come in pairs: a frame, and the mean of many like it."""
    names, frames = zip(*images().items())
    for name, noisy, truth in zip(names[::2], frames[::2], frames[1::2]):
        blurs = (ndimage.gaussian_filter(noisy, width) for width in np.geomspace(0.4, 8, 28))
        ours = gained(truth, noisy, denoised(noisy))
        blur = max(gained(truth, noisy, each) for each in blurs)
        peer = gained(truth, noisy, bm3d(noisy, np.std(noisy - truth)))
        report(name, f"xwave {ours:.2f} dB, the best blur {blur:.2f}, BM3D {peer:.2f}")


if __name__ == "__main__":
    main(mosaic, repeats)
