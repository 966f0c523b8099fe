"""Fit the weights of the default denoiser's last stage, and write them into the package.

    python benchmarks/fit_weights.py

It takes some five minutes. The training images are made here or come with scikit-image; none is one
that a benchmark reports. Run it again after any change to the earlier stages.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import main
from scipy import fft, ndimage, signal
from skimage import data

from xwave.denoising import learned, local_wiener
from xwave.kernels.window import whole
from xwave.noise.propagation import spectrum

SIDE, IMAGES = 160, 540
TERMS, STEPS, BATCH = 32, 40_000, 2048
PHOTOGRAPHS = (
    "moon coins cell immunohistochemistry astronaut grass gravel brick chelsea coffee rocket "
    "retina text page clock"
)

rng = np.random.default_rng(1)


def between(low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def unit(image: np.ndarray) -> np.ndarray:
    return (image - image.mean()) / image.std()


def sources(count: float, width: float, beta: float, elongation: float) -> np.ndarray:
    """Moffat profiles, on a grid three times as fine, with many faint to each bright."""
    points, n = np.zeros((3 * SIDE, 3 * SIDE)), int(count)
    peaks = np.minimum(rng.random(n) ** -rng.uniform(0.6, 1.6), between(20, 1000))
    np.add.at(points, tuple(rng.integers(0, 3 * SIDE, (2, n))), peaks)
    y, x = np.mgrid[-75:76, -75:76] / (3 * width)
    turned = (x + 1j * y) * np.exp(1j * rng.uniform(0, np.pi))
    squares = turned.real**2 * elongation + turned.imag**2 / elongation
    return signal.fftconvolve(points, (1 + squares / (2 * beta)) ** -beta, "same")[1::3, 1::3]


def random_field(power: np.ndarray) -> np.ndarray:
    return fft.ifft2(fft.fft2(rng.normal(size=power.shape)) * np.sqrt(power)).real


def sky() -> np.ndarray:
    """Stars; and by chance saturation, galaxies, a nebula and a grain of its own."""
    width = between(0.5, 2.5)
    image = sources(between(15, 6000) / max(width, 1), width, between(2, 20), between(1, 1.3))
    if rng.random() < 0.2:
        image = np.minimum(image, np.quantile(image, 1 - between(0.001, 0.02)))
    image = unit(image)
    for _ in range(3 * (rng.random() < 0.4)):
        galaxies = sources(between(2, 30), width * between(1.5, 5), between(1.5, 5), between(1, 3))
        image += between(0.1, 1) * unit(galaxies)
    if rng.random() < 0.5:
        frequency = np.hypot(*np.meshgrid(*[fft.fftfreq(SIDE)] * 2)).clip(1 / SIDE)
        cloud = np.exp(between(0.3, 1.2) * unit(random_field(frequency ** -rng.uniform(2.8, 4.2))))
        image += between(0.1, 3) * unit(ndimage.gaussian_filter(cloud, 0.7 * width))
    grain = ndimage.gaussian_filter(rng.normal(size=image.shape), rng.uniform(0.2, 1))
    return unit(image) + (rng.random() < 0.5) * between(0.01, 0.08) * unit(grain)


def photograph() -> np.ndarray:
    image = np.atleast_3d(getattr(data, rng.choice(PHOTOGRAPHS.split()))()).mean(-1)
    if min(image.shape) >= 2 * SIDE and rng.random() < 0.5:
        image = ndimage.gaussian_filter(image, rng.uniform(0.5, 1.3))[::2, ::2]
    top, left = (rng.integers(0, n - SIDE + 1) for n in image.shape)
    return image[top : top + SIDE, left : left + SIDE]


def pattern() -> np.ndarray:
    """Gratings, which are all peaks and troughs and yet no stars."""
    y, x = np.pi * np.mgrid[:SIDE, :SIDE]
    waves = np.clip(rng.uniform(-0.3, 1.3, (rng.integers(1, 4), 2)), 0, 1)
    return (
        sum(np.cos(down * y + across * x + rng.uniform(0, 7)) for down, across in waves) + x / 1e3
    )


def training_image(number: int) -> np.ndarray:
    """In units of the noise. Some are blank, so that a flat sky stays flat."""
    if number % 15 == 0:
        return np.zeros((SIDE, SIDE))
    image = pattern() if number % 15 == 1 else sky() if number % 3 else photograph()
    return unit(image) / between(0.04, 1.2)


def noise_near(width: float) -> tuple[np.ndarray, np.ndarray]:
    """A correlation, and noise of it with an rms of 1."""
    widths = width * between(0.85, 1.2) * np.array([between(0.9, 1.1), between(0.9, 1.1)])
    share = between(1e-4, 0.1)
    along = fft.fft(spectrum.autocorrelation(widths, fft.fftfreq(SIDE, 1 / SIDE))).real.clip(0)
    return np.append(share, widths), random_field(share + (1 - share) * np.outer(*along))


def examples(truths: list[np.ndarray], width: float) -> Iterator[np.ndarray]:
    """For each pixel: its measures, the error to undo, and a weight that turns errors into dB."""
    inner = (
        0,
        *[slice(learned.DEPTH - learned.MEAN_REACH, learned.MEAN_REACH - learned.DEPTH)] * 2,
    )
    for truth in truths:
        own, noise = noise_near(width)
        noisy, one = (truth + noise)[None].astype("f4"), np.ones((1, 1, 1), "f4")
        window = whole(noisy.shape, ["mirror"] * 2)
        removed = local_wiener.noise_in(noisy, window, learned.of_correlation(one, own), 5)
        measures = learned.measures(noisy - removed, removed, np.ones_like(noisy))[:, 0]
        error = (truth - noisy + removed)[inner]
        weight = np.full(error.shape, 1 / (np.mean(error**2) + 0.005))
        yield np.stack([*measures, np.ones_like(error), error, weight], -1, dtype="f4")


def fitted(rows: np.ndarray) -> np.ndarray:
    """By Adam, for the least weighted squares."""
    terms = rng.normal(0, 0.25, (TERMS, learned.ODD + learned.EVEN + 2)).astype("f4")
    terms[:, -2:] *= 0.1
    mean, square = np.zeros_like(terms), np.zeros_like(terms)
    for step, first in enumerate(rng.integers(len(rows) - BATCH, size=STEPS)):
        odd, even, error, weight = np.split(rows[first : first + BATCH], [learned.ODD, -2, -1], 1)
        of_odd, of_even, v = np.split(terms, [learned.ODD, -1], 1)
        o, e = odd @ of_odd.T, even @ of_even.T
        plus, minus = np.maximum(e + o, 0), np.maximum(e - o, 0)
        miss = ((plus - minus) @ v - error) * weight
        up, down = miss * (plus > 0), miss * (minus > 0)
        slope = np.hstack(
            [v * ((up + down).T @ odd), v * ((up - down).T @ even), (plus - minus).T @ miss]
        )
        mean += 0.1 * (slope - mean)
        square += 0.01 * (slope**2 - square)
        terms -= 6e-3 * min((step + 1) / 200, 1 - step / STEPS) * mean / (np.sqrt(square) + 1e-6)
    return terms


def fit() -> None:
    truths, sets = [training_image(i) for i in range(IMAGES)], []
    for width in learned.WIDTHS:
        rows = np.concatenate(
            [each.reshape(-1, each.shape[-1]) for each in examples(truths, width)]
        )
        sets.append(fitted(rows[rng.permutation(len(rows))]))
        print(f"fitted the weights for a width of {width}", flush=True)
    path = Path(learned.__file__).with_name("learned_weights.txt")
    np.savetxt(path, np.concatenate(sets), "%.4f", header="Made by benchmarks/fit_weights.py")


if __name__ == "__main__":
    main(fit)
