"""Fit the constants of the default denoiser or deconvolution, the noise model or the detector.

    python benchmarks/fit_constants.py denoise

It starts from the method's constants or settings and prints better ones, to be copied there.
The training images are made here or come with scikit-image; none is one that a benchmark reports.
"""

from collections import namedtuple
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr
from detection import field, score
from harness import main, snr
from real_noise import cases as noisy_cases
from scipy import ndimage
from skimage import data

import xwave
from xwave.deconvolution import constants as deconvolution
from xwave.denoising import constants as denoising
from xwave.detection import settings as detection_settings
from xwave.noise import settings as noise_settings

Constants = TypeVar("Constants", bound=NamedTuple)
STEPS = (1.3, 1.12, 1.04)  # the factors by which a constant is moved, from coarse to fine
WORTH = 0.003  # the least gain in the score that counts


def climb(
    start: Constants, merit: Callable[[Constants], float], whole: tuple[str, ...] = ()
) -> Constants:
    """Move one constant at a time while that helps. Those named in `whole` stay."""
    best, top = start, merit(start)
    print(f"{top:.3f} at the start", flush=True)
    for step in STEPS:
        for name in (name for name in start._fields if name not in whole):
            for factor in (step, 1 / step):
                while True:
                    trial = best._replace(**{name: round(getattr(best, name) * factor, 3)})
                    if (found := merit(trial)) < top + WORTH:
                        break
                    best, top = trial, found
        print(f"{top:.3f} with {best}", flush=True)
    return best


def climb_settings(module: ModuleType, names: str, merit: Callable[[], float]) -> None:
    """The same for those of a module's settings."""
    start = namedtuple("Settings", names)(*(getattr(module, name) for name in names.split()))
    climb(start, lambda trial: vars(module).update(trial._asdict()) or merit())


def stars(seed: int, count: int, width: float, shape: tuple[int, ...] = (192, 192)) -> np.ndarray:
    rng, points = np.random.default_rng(seed), np.zeros(shape)
    at = tuple(rng.integers(0, n, count) for n in shape)
    np.add.at(points, at, np.minimum(1 / rng.random(count), 300))
    return ndimage.gaussian_filter(points, width)


def training_images() -> list[np.ndarray]:
    photographs = [data.moon(), data.coins(), data.grass(), data.cell()[200:], data.clock()]
    skies = [stars(1, 300, 0.7), stars(2, 4000, 0.6), stars(3, 200, 1.6) + 20 * stars(4, 30, 7)]
    skies.append(xwave.datasets.sky(256, seed=7).truth.to_numpy())
    return [image[:256, :256].astype("f4") for image in (*photographs, *skies)]


def with_noise(image: np.ndarray, sigma: float) -> xr.DataArray:
    noise = np.random.default_rng(0).normal(0, sigma, image.shape)
    return xr.DataArray((image + noise).astype("f4"))


def fit_denoiser(truths: list[np.ndarray]) -> None:
    ndim = truths[0].ndim
    cases = [(t, s, with_noise(t, s)) for t in truths for s in t.std() * np.array([0.1, 0.4, 1.2])]

    def merit(design: denoising.Design) -> float:
        denoising.DESIGNS[ndim] = design
        cleaned = (
            noisy.wavelet.denoise(sigma=s, noise="gaussian", dims=noisy.dims)
            for _, s, noisy in cases
        )
        return float(np.mean([snr(case[0], clean) for case, clean in zip(cases, cleaned)]))

    sizes = tuple(name for name, kind in denoising.Design.__annotations__.items() if kind is int)
    climb(denoising.DESIGNS[ndim], merit, sizes)


def denoise() -> None:
    fit_denoiser(training_images())


def denoise_signals() -> None:
    fit_denoiser([image[::8].ravel() for image in training_images()])


def denoise_cubes() -> None:
    shape = (40, 40, 40)
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3) > 0
    fit_denoiser(
        [
            stars(1, 100, 1.2, shape),
            stars(2, 30, 3, shape),
            ndimage.gaussian_filter(1.0 * blobs, 0.7),
        ]
    )


def deconvolve() -> None:
    y, x = np.ogrid[-12:13, -12:13]
    psfs = [np.exp(-(x * x + y * y) / 6), (1 + (x * x + y * y) / 7) ** -3.0]
    mixture = stars(5, 300, 0) + 4 * stars(6, 300, 1) + 12 * stars(7, 100, 3)
    truths = [image[:160, :160] for image in (*training_images()[::2], stars(8, 600, 0), mixture)]
    cases = []
    for i, truth in enumerate(truths):
        psf = psfs[i % 2] / psfs[i % 2].sum()
        blurred = ndimage.convolve(truth, psf, mode="mirror")
        cases.append((truth, psf, with_noise(blurred, (0.03, 0.1, 0.2)[i % 3] * blurred.std())))

    def merit(constants: deconvolution.Constants) -> float:
        deconvolution.FITTED = constants
        return float(
            np.mean([snr(truth, seen.wavelet.deconvolve(psf)) for truth, psf, seen in cases])
        )

    climb(deconvolution.FITTED, merit)


def noise() -> None:
    """The mean SNR of the default denoiser, told nothing, under each kind of noise."""
    truths = [(image - image.mean()) / image.std() for image in training_images()]
    pairs = [(t, xr.DataArray(case.noisy)) for t in truths for case in noisy_cases(t).values()]

    def merit() -> float:
        return float(np.mean([snr(truth, noisy.wavelet.denoise()) for truth, noisy in pairs]))

    fitted = "EVIDENCE LEAST_WIDTH PATCHY STRONG MISFIT UNEVEN MIXING GROWTH"
    climb_settings(noise_settings, fitted, merit)


def detect() -> None:
    """The share found, less a share for each false row."""
    image, truth = field(100, 4, 12, 60)

    def merit() -> float:
        found, false = score(xr.DataArray(image).wavelet.detect()[["x", "y"]].to_numpy(), truth)
        return found - false / len(truth)

    fitted = "RING_INNER RING_OUTER HINT DIP FINEST_PENALTY CONFIRMED"
    climb_settings(detection_settings, fitted, merit)


if __name__ == "__main__":
    main(denoise, denoise_signals, denoise_cubes, deconvolve, noise, detect)
