"""Denoising: Table 1 of Starck & Bijaoui (1994), other images, and speed and memory.

python benchmarks/denoising.py table --images ngc2997.fits
"""

from pathlib import Path

import numpy as np
import xarray as xr
from harness import (
    fresh,
    images,
    in_memory,
    main,
    mosaic,
    opened,
    race,
    report,
    report_isolated,
    snr,
    summed,
)
from scipy import ndimage

import xwave
from xwave.denoising.methods import METHODS

DRAWS = 8


def noisy_copies(truth: np.ndarray, sigma: float, draws: int) -> list[xr.DataArray]:
    rng = np.random.default_rng(0)
    return [xr.DataArray(truth + rng.normal(0, sigma, truth.shape)) for _ in range(draws)]


def bayes_shrink(noisy: xr.DataArray, sigma: float, wavelet: str = "sym8") -> np.ndarray:
    from skimage.restoration import cycle_spin, denoise_wavelet

    options = {"sigma": sigma, "wavelet": wavelet, "wavelet_levels": 4, "rescale_sigma": False}
    return cycle_spin(noisy.to_numpy(), denoise_wavelet, 7, func_kw=options)


def table() -> None:
    """The first image, blurred and not, with noise down to 14.21 dB."""
    galaxy = next(iter(images().values()))
    for name, truth in (("blurred", ndimage.gaussian_filter(galaxy, 2)), ("sharp", galaxy)):
        sigma = np.sqrt(np.mean(truth**2) / 10**1.421)
        copies = noisy_copies(truth, sigma, DRAWS)
        results = {
            "noisy": copies,
            "3×3 median": [ndimage.median_filter(noisy, 3) for noisy in copies],
            "cycle-spun BayesShrink, true σ": [bayes_shrink(noisy, sigma) for noisy in copies],
            "default": [noisy.wavelet.denoise() for noisy in copies],
        }
        for method in list(METHODS)[1:] if name == "blurred" else ():
            results[f"{method}, 4 scales"] = [
                noisy.wavelet.denoise(method, scales=4) for noisy in copies
            ]
        for method, cleaned in results.items():
            report(
                f"{name}: {method}", f"{np.mean([snr(truth, clean) for clean in cleaned]):.2f} dB"
            )


def others() -> None:
    """The lead over the better of two cycle-spun BayesShrinks, all given the true σ."""
    for name, truth in images().items():
        valid = np.isfinite(truth)
        filled, leads = np.where(valid, truth, np.nanmedian(truth)), []
        for sigma in np.nanstd(truth) * np.array([0.1, 0.3, 1]):
            copies, lead = noisy_copies(filled, sigma, 3), []
            for noisy in copies:
                peer = max(snr(truth, bayes_shrink(noisy, sigma, w)) for w in ("db2", "sym8"))
                lead.append(snr(truth, noisy.where(valid).wavelet.denoise(sigma=sigma)) - peer)
            leads.append(f"{np.mean(lead):+.2f}")
        report(name, " / ".join(leads) + " dB")


def speed() -> None:
    import bm3d
    import watroo

    image = in_memory(4096)
    times = race(
        10,
        xwave=lambda: image.wavelet.denoise("hard", noise="gaussian"),
        watroo=lambda: watroo.denoise(image.to_numpy(), [3] * 5, soft_threshold=False),
    )
    report("hard, 4096²", f"{times['xwave']:.3f} s, {times['watroo'] / times['xwave']:.1f}× watroo")
    sky, results = xwave.datasets.sky(1024).compute(), {}
    scale = float(sky.truth.max())  # BM3D's thresholds expect values from 0 to 1
    times = race(
        2,
        xwave=lambda: results.update(xwave=sky.image.wavelet.denoise()),
        bm3d=lambda: results.update(
            bm3d=scale * bm3d.bm3d(sky.image.to_numpy() / scale, 1 / scale)
        ),
    )
    report("default, 1024²", f"{times['xwave']:.3f} s, {times['bm3d'] / times['xwave']:.0f}× bm3d")
    report("its SNR", ", ".join(f"{k} {snr(sky.truth, v):.2f} dB" for k, v in results.items()))


def stored() -> None:
    """The default from zarr to zarr, against `bm3d` in memory, for each pixel."""
    import bm3d

    sky = in_memory(1024).to_numpy()
    with mosaic(4096) as store:
        target = store.with_name("clean.zarr")
        times = race(
            3,
            xwave=lambda: xwave.save(opened(store).wavelet.denoise(), fresh(target)),
            bm3d=lambda: bm3d.bm3d(sky / sky.max(), 1 / sky.max()),
        )
    ratio = 16 * times["bm3d"] / times["xwave"]
    report("default, 4096²", f"{times['xwave']:.2f} s, {ratio:.0f}× bm3d")


def denoised(store: Path, method: str) -> None:
    summed(opened(store).wavelet.denoise(method))


def out_of_core() -> None:
    with mosaic(32768) as store:
        report_isolated(
            "32768² from zarr: hierarchical_wiener", denoised, store, "hierarchical_wiener"
        )
    with mosaic(8192) as store:
        for method in METHODS:
            report_isolated(f"8192² from zarr: {method}", denoised, store, method)


if __name__ == "__main__":
    main(table, others, speed, stored, out_of_core)
