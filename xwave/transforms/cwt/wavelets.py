"""Continuous wavelets: their kernels on a grid, filtering with them, and unbinned events."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy  # its parts load on first use, and scipy.signal takes long
from scipy import ndimage

from xwave.kernels.jit import jit
from xwave.kernels.window import Window, outer, padded, trailing

MORLET = 0  # the order that stands for it; the others are those of the Gaussian's derivatives
OMEGA = 6.0
# Of the samples. If fewer lie near the rounding, they are only the zero crossings of the others.
_QUIET_SHARE = 0.1


def gaussian(n: int, x: np.ndarray) -> np.ndarray:
    """g_n(x) = (−1)^{n+1} dⁿ/dxⁿ e^{−x²/2}."""
    return -scipy.special.eval_hermitenorm(n, x) * np.exp(-x * x / 2)


def _integral(order: int, x: np.ndarray) -> np.ndarray:
    """An antiderivative of ψ*."""
    if order != MORLET:
        return -gaussian(order - 1, x)
    waves = scipy.special.erf((x + 1j * OMEGA) / math.sqrt(2)) - scipy.special.erf(x / math.sqrt(2))
    return math.pi**0.25 / math.sqrt(2) * math.exp(-(OMEGA**2) / 2) * waves


def support(order: int) -> float:
    """Beyond this |x|, ψ is below 1e-12 of its peak."""
    return 7.6 + 0.2 * order


def admissibility(order: int) -> float:
    """C = ∫ |ψ̂|² / |ω| dω, over both signs of ω."""
    if order != MORLET:
        return 2 * math.pi * math.factorial(order - 1)
    omega, step = np.linspace(0.1, 2 * OMEGA, 1000, retstep=True)
    return float(2 * math.sqrt(math.pi) * step * np.sum(np.exp(-((omega - OMEGA) ** 2)) / omega))


def period(order: int) -> float:
    """Of the sine wave whose power peaks at scale 1."""
    if order == MORLET:
        return 4 * math.pi / (OMEGA + math.sqrt(2 + OMEGA**2))
    return 2 * math.pi / math.sqrt(order + 0.5)


def radius(order: int, scale: float, ndim: int) -> int:
    """In samples. Area is dear in 2-D, so the tail left out there is 1e-8."""
    return math.ceil((support(order) if ndim == 1 else 6.6) * scale + 0.5)


@lru_cache(maxsize=128)
def line_kernel(order: int, scale: float) -> np.ndarray:
    """a^{−1/2} ∫ ψ*(x/a) dx over each sample's bin: eq. 14."""
    half = radius(order, scale, 1)
    return math.sqrt(scale) * np.diff(_integral(order, (np.arange(-half, half + 2) - 0.5) / scale))


@lru_cache(maxsize=32)
def hat_kernel(scale: float, stretch: float, degrees: float) -> np.ndarray:
    """a^{−1} ∫ (2 − r²) e^{−r²/2} over each pixel, the hat `stretch` times longer at that angle."""
    half = radius(2, scale * stretch, 2)
    nodes, weights = np.polynomial.legendre.leggauss(min(math.ceil(1.5 + 5 / scale), 32))
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    kernel = np.zeros((2 * half + 1,) * 2)
    for (dy, wy), (dx, wx) in itertools.product(zip(nodes / 2, weights / 2), repeat=2):
        along, across = (x + dx) * cos + (y + dy) * sin, (y + dy) * cos - (x + dx) * sin
        r2 = ((along / stretch) ** 2 + across**2) / scale**2
        kernel += wy * wx * (2 - r2) * np.exp(-r2 / 2)
    return (kernel - kernel.mean()) / scale


def unbinned(kernel: np.ndarray) -> np.ndarray:
    """`kernel` over sinc², to fourth order: for the bins of analysis and synthesis alike."""
    sharpen = np.array([2, -23, 222, -23, 2]) / 180
    for axis in range(kernel.ndim):
        kernel = scipy.signal.convolve(
            kernel,
            sharpen.reshape([5 if a == axis else 1 for a in range(kernel.ndim)]),
            method="direct",
        )
    return kernel


def _convolve(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Where the kernel lies wholly on the values."""
    real = values.real.dtype
    kernel = kernel.astype(np.result_type(real, np.complex64) if kernel.dtype.kind == "c" else real)
    if kernel.ndim == 1 and values.dtype.kind == kernel.dtype.kind == "f":
        return _overlap_save(values, kernel)
    by_blocks = scipy.signal.oaconvolve if kernel.ndim == 1 else scipy.signal.fftconvolve
    lead = (None,) * (values.ndim - kernel.ndim)
    return by_blocks(values, kernel[lead], "valid", range(-kernel.ndim, 0))


def _overlap_save(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """A few short FFTs at a time, in cache, without the copies of scipy's overlap-add."""
    size = scipy.fft.next_fast_len(min(max(6 * kernel.size, 1024), values.shape[-1]), True)
    step, count = size - kernel.size + 1, values.shape[-1] - kernel.size + 1
    pieces = -(-count // step)
    values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, pieces * step - count)])
    views = np.lib.stride_tricks.sliding_window_view(values, size, -1)[..., ::step, :]
    gains, out = scipy.fft.rfft(kernel, size), np.empty((*views.shape[:-1], step), values.dtype)
    group = max(2**15 // size, 1)
    for some in (slice(first, first + group) for first in range(0, pieces, group)):
        spectrum = scipy.fft.rfft(views[..., some, :]) * gains
        out[..., some, :] = scipy.fft.irfft(spectrum, size)[..., -step:]
    return out.reshape(*values.shape[:-1], -1)[..., :count]


def by_magnitude(
    convolve: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    reach: int,
    ndim: int,
    dtype: np.dtype,
) -> np.ndarray:
    """`convolve`, whose result is `reach` shorter at each end, of loud and quiet values apart.

    An FFT spreads the rounding of its largest value everywhere, which would drown the quiet ones.
    The rounding is that of `dtype`.
    """
    axes, sizes = tuple(range(-ndim, 0)), np.abs(values)
    quiet = sizes < sizes.max(axes, keepdims=True) * (1000 * np.finfo(dtype).eps)
    if np.count_nonzero(quiet & (sizes > 0)) < _QUIET_SHARE * sizes.size:
        return convolve(values)
    near = ndimage.maximum_filter(~quiet, 2 * reach + 1, axes=axes)
    near = near[(..., *(slice(reach, n - reach) for n in values.shape[-ndim:]))]
    rest = by_magnitude(convolve, np.where(quiet, values, 0), reach, ndim, dtype)
    return rest + np.where(near, convolve(np.where(quiet, 0, values)), 0)


def analyse(block: np.ndarray, window: Window, kernel: np.ndarray) -> np.ndarray:
    """The core, correlated with a kernel that sums to 0."""
    values, axes = padded(block, window, len(kernel) // 2), tuple(range(-len(window), 0))
    rounding = float(np.finfo(block.dtype).eps * np.abs(kernel).sum())

    def correlated(part: np.ndarray) -> np.ndarray:
        plane = _convolve(part, np.flip(kernel))
        # What lies below the FFT's rounding becomes 0, or empty stretches would have false maxima.
        plane[np.abs(plane) < np.ptp(part, axes, keepdims=True) * rounding] = 0
        return plane

    level = np.clip(0, values.min(axes, keepdims=True), values.max(axes, keepdims=True))
    return by_magnitude(correlated, values - level, len(kernel) // 2, len(window), block.dtype)


def synthesise(
    plane: np.ndarray, window: Window, kernel: np.ndarray, extra: np.ndarray | None, depth: int
) -> np.ndarray:
    """The core, convolved with the conjugate of `kernel`, and with `extra`.

    Beyond a mirrored edge lie the coefficients of the mirrored wavelet, which is another one
    unless the kernel is even.
    """
    values, total = padded(plane, window, depth), 0
    flipped = []
    for axis, span in enumerate(window):
        runs = list(span.runs(span.start - depth, span.stop + depth))
        even = np.allclose(kernel, np.flip(kernel, axis), rtol=0, atol=1e-9 * np.abs(kernel).max())
        flipped.append(
            np.repeat([run[1] < 0 and not even for run in runs], [run[2] for run in runs])
        )
    for flips in itertools.product(*(np.unique(each) for each in flipped)):
        zone = outer((each == flip).astype("f4") for each, flip in zip(flipped, flips))
        own = np.flip(kernel, tuple(np.flatnonzero(flips))).conj()
        own = own if extra is None else scipy.signal.convolve(own, extra)
        own = np.pad(own, [(depth - n // 2,) * 2 for n in own.shape])
        total = total + _convolve(values * zone, own).real
    return np.asarray(total)


def local_maxima(plane: np.ndarray, window: Window) -> np.ndarray:
    """On the core. Of equal neighbours the first counts; the true edges never do."""
    ndim = len(window)
    around = padded(plane, window, 1)
    views = [
        around[trailing((slice(o, o + s.stop - s.start) for o, s in zip(offset, window)))]
        for offset in np.ndindex((3,) * ndim)
    ]
    middle = len(views) // 2
    peaks = views[middle] != 0
    for i, view in enumerate(views):
        peaks &= views[middle] > view if i < middle else views[middle] >= view
    for axis, span in enumerate(window, -ndim):
        if span.mode != "wrap":
            index = np.arange(span.start, span.stop)
            np.moveaxis(peaks, axis, 0)[(index == 0) | (index == span.size - 1)] = False
    return peaks


@jit
def add_events(
    out: np.ndarray,
    events: np.ndarray,
    weights: np.ndarray,
    at: np.ndarray,
    scale: float,
    order: int,
    limit: float,
) -> None:
    """Add Σ w·ψ*((x − b)/a) at the sorted positions `at`, visiting only pairs within `limit`·a."""
    first = np.searchsorted(at, events - limit * scale)
    for k in range(events.size):
        for i in range(first[k], at.size):
            x = (events[k] - at[i]) / scale
            if x < -limit:
                break
            if order == MORLET:
                value = (np.exp(-1j * OMEGA * x) - math.exp(-(OMEGA**2) / 2)) * math.pi**-0.25
            else:
                before, hermite = 1.0, x
                for n in range(1, order):
                    before, hermite = hermite, x * hermite - n * before
                value = -hermite
            out[i] += weights[k] * value * math.exp(-x * x / 2)
