"""The repairs against their peers on real images, and the median and stationary transforms."""

import sys
import types
from functools import partial

import numpy as np
import pywt
import xarray as xr
from harness import images, in_memory, main, race, report
from scipy import ndimage


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def frames() -> dict[str, tuple[np.ndarray, float]]:
    """Each with its noise."""
    whole = {name: np.nan_to_num(values).astype("f4") for name, values in images().items()}
    return {name: (a, float(xr.DataArray(a).wavelet.estimate_noise())) for name, a in whole.items()}


def transforms() -> None:
    image = in_memory(2048)
    times = race(
        median=lambda: image.wavelet.median(1),
        deep=lambda: image.wavelet.median(8),
        scipy=lambda: ndimage.median_filter(image.to_numpy(), 3, mode="mirror"),
    )
    report("median, the first step, over scipy's speed", f"{times['scipy'] / times['median']:.1f}×")
    report("8 scales, over the first step's time", f"{times['deep'] / times['median']:.1f}×")
    for wavelet in ("haar", "db2", "sym8"):
        times = race(
            3,
            ours=partial(image.wavelet.swt, 4, wavelet=wavelet, boundary="wrap"),
            pywt=partial(pywt.swtn, image.to_numpy(), wavelet, 4, norm=True),
        )
        report(f"swt, {wavelet}, over PyWavelets' speed", f"{times['pywt'] / times['ours']:.1f}×")


def discs(shape: tuple[int, ...], centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    y, x = np.ogrid[: shape[0], : shape[1]]
    return np.any([np.hypot(y - a, x - b) < r for (a, b), r in zip(centres, radii)], axis=0)


def masks(values: np.ndarray) -> dict[str, np.ndarray]:
    rng, shape, count = np.random.default_rng(0), values.shape, values.size // 5000
    columns = np.zeros(shape, bool)
    for first in rng.integers(0, shape[1], shape[1] // 40):
        columns[:, first : first + rng.integers(1, 4)] = True
    band = ndimage.gaussian_filter(values, 1) - ndimage.gaussian_filter(values, 4)
    peaks = np.argwhere(band == ndimage.maximum_filter(band, 15))
    stars = peaks[np.argsort(-band[tuple(peaks.T)])[:30]]
    return {
        "holes": discs(shape, rng.uniform(0, shape, (count, 2)), rng.uniform(2, 12, count)),
        "wide holes": discs(shape, rng.uniform(0, shape, (count // 8, 2)), np.full(count, 30)),
        "columns": columns,
        "stars": discs(shape, stars, np.full(30, 4)),
    }


def inpaint() -> None:
    """The rms error in the gaps over each peer's: the geometric mean, and the range."""
    from maskfill import maskfill
    from skimage.restoration import inpaint_biharmonic

    ratios: dict[str, list[tuple[float, ...]]] = {}
    for truth, _ in frames().values():
        for kind, mask in masks(truth).items():
            data, zeroed = xr.DataArray(np.where(mask, np.nan, truth)), np.where(mask, 0, truth)
            peer = partial(inpaint_biharmonic, zeroed, mask)
            times = race(2, ours=data.wavelet.inpaint, peer=peer)
            results = data.wavelet.inpaint().to_numpy(), peer(), maskfill(zeroed, mask)[0]
            ours, *others = (rms((result - truth)[mask]) for result in results)
            ratios.setdefault(kind, []).append(
                (*np.divide(ours, others), times["peer"] / times["ours"])
            )
    for kind, found in ratios.items():
        columns = np.transpose(found)
        cells = (
            f"{np.exp(np.log(c).mean()):.2f} ({c.min():.2f} to {c.max():.2f})" for c in columns
        )
        report(kind, " | ".join(cells))


def cosmic_rays(shape: tuple[int, ...]) -> np.ndarray:
    """In σ: single pixels and tracks, a quarter of them two pixels thick."""
    rng, hits = np.random.default_rng(0), np.zeros(shape)
    for _ in range(hits.size // 1500):
        way = np.exp(1j * rng.uniform(0, np.pi)) * np.arange(
            0, rng.choice([1, 1, 2, 4, 8, 15]) - 0.5, 0.5
        )
        y, x = np.rint(
            rng.uniform(16, np.subtract(shape, 16))[:, None] + [way.real, way.imag]
        ).astype(int)
        hits[y, x] = 10 ** rng.uniform(0.8, 2.5) * rng.uniform(0.5, 1.5, len(y))
        hits[y + 1, x] += (rng.random() < 0.25) * hits[y, x] / 2
    return hits


def despike() -> None:
    """The hit pixels found, the peaks harmed, and the time. astroscrappy is told the noise."""
    from astroscrappy import detect_cosmics

    for name, (truth, sigma) in frames().items():
        hits = cosmic_rays(truth.shape)
        data = xr.DataArray((truth + sigma * hits).astype("f4"))
        band = ndimage.gaussian_filter(truth, 1) - ndimage.gaussian_filter(truth, 3)
        stars = (band == ndimage.maximum_filter(band, 5)) & (band > 1.3 * sigma)
        stars &= ~ndimage.maximum_filter(hits > 0, 7)
        variance = np.full(truth.shape, sigma**2, "f4")
        peer = partial(detect_cosmics, data.to_numpy(), invar=variance, satlevel=np.inf)
        cells = [
            f"{mask[hits > 0].mean():.0%}, {(ndimage.maximum_filter(mask, 3) & stars).sum()}"
            for mask in (data.wavelet.despike(mask=True).to_numpy(), peer()[0])
        ]
        times = race(2, ours=data.wavelet.despike, peer=peer)
        report(
            f"{name}, {stars.sum()} peaks",
            " | ".join([*cells, f"{times['peer'] / times['ours']:.1f}×"]),
        )


def stripes(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    rng, width, along = np.random.default_rng(0), shape[1], np.linspace(0, 1, shape[0])[:, None]
    return {
        "every column": rng.normal(size=width) + 0 * along,
        "3% of them": 4 * rng.normal(size=width) * (rng.random(width) < 0.03) + 0 * along,
        "wide": 2.5 * ndimage.gaussian_filter1d(rng.normal(size=width), 2) + 0 * along,
        "fading": 1.5 * rng.normal(size=width) * np.exp(-along * rng.uniform(0, 3, width)),
    }


def by_algotom(data: np.ndarray) -> list[np.ndarray]:
    from algotom.prep import removal

    return [
        *(removal.remove_stripe_based_sorting(data.copy(), size) for size in (5, 15)),
        removal.remove_stripe_based_normalization(data.copy(), 8),
        removal.remove_stripe_based_wavelet_fft(data.copy(), 4, 1),
        removal.remove_stripe_based_fft(data.copy(), 20, 8, 1),
    ]


def by_pystripe(data: np.ndarray) -> list[np.ndarray]:
    sys.modules.setdefault("dcimg", types.SimpleNamespace(DCIMGFile=None))  # a reader of its own
    from pystripe.core import filter_streaks

    low, unit, (height, width) = data.min(), np.ptp(data) / 30_000, data.shape
    counts = (data.T - low) / unit + 5000  # it works on 16 bits
    found = (filter_streaks(counts, [s, s], level, "db3") for s in (8, 32) for level in (2, 4))
    return [(each.T[:height, :width] - 5000) * unit + low for each in found]


def destripe() -> None:
    """The median gain in dB, and the least lead. A peer has its best setting for each image."""
    gains: dict[str, list[list[float]]] = {}
    for name, (truth, sigma) in frames().items():
        change = rms(xr.DataArray(truth).wavelet.destripe("dim_0") - truth) / sigma
        report(f"{name}, as it is", f"changed by {change:.2f}σ")
        for kind, added in stripes(truth.shape).items():
            data = (truth + 3 * sigma * added).astype("f4")
            ours = [xr.DataArray(data).wavelet.destripe("dim_0")]
            errors = [
                min(rms(r - truth) for r in own)
                for own in (ours, by_algotom(data), by_pystripe(data))
            ]
            gains.setdefault(kind, []).append(
                [20 * np.log10(rms(data - truth) / e) for e in errors]
            )
    for kind, found in gains.items():
        ours, *others = np.transpose(found)
        cells = [*np.median(found, axis=0), (ours - np.max(others, axis=0)).min()]
        report(kind, " | ".join(f"{cell:.1f}" for cell in cells))


if __name__ == "__main__":
    main(transforms, inpaint, despike, destripe)
