"""The power of a series by period, and the coherence of two: Torrence & Compo, BAMS 79 (1998)."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.signal
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.halos import map_values, map_windows
from xwave.chunked.planes import stack
from xwave.chunked.reductions import map_statistic, reduce_windows, total
from xwave.chunked.tiling import Whole
from xwave.kernels.window import Window, padded
from xwave.transforms import axes
from xwave.transforms.cwt import red_noise, wavelets
from xwave.transforms.cwt.transform import ORDERS, Cwt
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.shared import narrowed

_CONE = math.sqrt(2)  # in scales: where an end's effect on the power has fallen to 1/e²
_OCTAVES = 1.1  # over which coherence is smoothed


def of_series(planes: Decomposition, method: str) -> Cwt:
    transform = planes.transform
    if not isinstance(transform, Cwt) or len(transform.dims) > 1 or transform.events:
        raise ValueError(
            f"{method} needs the cwt of a series, as from cwt(dims='time'); "
            f"got {transform.name} along {list(transform.dims)}"
        )
    return transform


def _squared(plane: np.ndarray) -> np.ndarray:
    return np.square(np.abs(plane), dtype=float)


def _sums(window: Window, *planes: np.ndarray) -> np.ndarray:
    squares = (_squared(plane).reshape(-1, plane.shape[-1]) for plane in planes)
    return np.array([[np.nansum(s, axis=1), np.isfinite(s).sum(axis=1)] for s in squares])


def _means(sums: np.ndarray) -> np.ndarray:
    return (sums[:, 0] / np.where(sums[:, 1], sums[:, 1], np.nan)).T


def _power(plane: np.ndarray, unit: float) -> np.ndarray:
    return narrowed(_squared(plane) / unit**2, plane.real.dtype)


def _significant(
    window: Window, plane: np.ndarray, noise: np.ndarray, index: int, times: float
) -> np.ndarray:
    return _squared(plane) > times * noise[..., index : index + 1]


def _trusted(window: Window, *planes: np.ndarray, scale: float) -> np.ndarray:
    (span,), known = window, np.isfinite(sum(planes))
    at = np.arange(span.start, span.stop)
    clear = np.minimum(at, span.size - 1 - at) + 0.5 >= _CONE * scale
    return known if span.mode == "wrap" else known & clear


def _dataset(planes: Decomposition, transform: Cwt, **variables: Sequence[Array]) -> xr.Dataset:
    labels, (dim,) = planes.labels, transform.dims
    if taken := [name for name in (*variables, "period") if name in labels.order]:
        raise ValueError(f"the result needs the names {taken}; .rename() them in the input")
    periods = [scale * wavelets.period(ORDERS[transform.wavelet]) for scale in planes.scales]
    period = xr.Variable("scale", periods, {"units": "sample"})
    if (step := axes.steps(labels.coords, [dim]).get(dim)) is not None:
        period = axes.in_units(periods, step, labels.coords[dim])
    own = {name: labels.variable(stack(each), ("scale",)) for name, each in variables.items()}
    for variable in own.values():
        variable.attrs = {}
    coords = {"scale": list(planes.scales), "period": period}
    coords |= transform.scale_coords(labels.coords, planes.scales)
    kept = labels.coords.to_dataset().drop_vars([*variables], errors="ignore").coords
    return xr.Dataset(own, kept, {"dims": [dim]}).assign_coords(coords)


def power(planes: Decomposition, significance: float) -> xr.Dataset:
    transform, scales, details = of_series(planes, "power"), planes.scales, list(planes.details)
    if not 0 < _checks.number("significance", significance) < 1:
        raise ValueError(f"significance is a confidence between 0 and 1, got {significance}")
    order, modes, real = (
        ORDERS[transform.wavelet],
        transform.modes,
        np.empty(0, details[0].dtype).real.dtype,
    )
    units = [float(np.linalg.norm(wavelets.line_kernel(order, scale))) for scale in scales]
    means = reduce_windows(_sums, total, _means, details, modes, 0, len(scales))
    fit = partial(red_noise.fitted, order=order, scales=scales, size=details[0].shape[-1])
    noise, tests = map_statistic(fit, means, len(scales)), []
    for i, (scale, plane) in enumerate(zip(scales, details)):
        test = partial(_significant, index=i, times=red_noise.threshold(order, scale, significance))
        tests.append(map_windows(test, [plane, Whole(noise)], modes, 0, bool))
    result = _dataset(
        planes,
        transform,
        power=[map_values(partial(_power, unit=u), [w], real) for w, u in zip(details, units)],
        significant=tests,
        trusted=[
            map_windows(partial(_trusted, scale=s), [w], modes, 0, bool)
            for s, w in zip(scales, details)
        ],
    )
    for name, values in (("global_power", means), ("red_noise", noise)):
        values = map_values(partial(narrowed, dtype=real), [values / np.square(units)], real)
        spectrum = xr.Variable((*planes.labels.batch, "scale"), values)
        result[name] = spectrum.transpose("scale", ...)
    if unit := planes.labels.of_differences().attrs.get("units"):
        for name in ("power", "global_power", "red_noise"):
            result[name].attrs["units"] = f"({unit})^2"
    return result.assign_attrs(significance=significance)


def _smoothed(
    window: Window, a: np.ndarray, b: np.ndarray, scale: float, unit: float, cross: bool
) -> np.ndarray:
    """Along time: a·b*; or else |a|² and |b|², as the two parts of one number."""
    (span,), reach = window, math.ceil(4 * scale)
    a, b = (padded(each, window, reach).astype(complex) for each in (a, b))
    values = a * b.conj() if cross else np.stack([_squared(a), _squared(b)])
    at = np.arange(span.start - reach, span.stop + reach)
    inside = (span.mode == "wrap") | ((at >= 0) & (at < span.size))
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / scale) ** 2)
    bell = (bell / bell.sum() / scale / unit**2).reshape((1,) * (values.ndim - 1) + (-1,))
    convolve = partial(scipy.signal.fftconvolve, in2=bell, mode="valid", axes=-1)
    smooth = wavelets.by_magnitude(
        convolve, np.where(inside & np.isfinite(a + b), values, 0), reach, 1, a.dtype
    )
    return smooth if cross else smooth[0] + 1j * smooth[1]


def _coherence(own: np.ndarray, *smoothed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`smoothed` has the cross spectrum and then the powers, of each scale nearby."""
    cross, powers = (sum(w * s for w, s in zip(weights, smoothed[i::2])) for i in (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.abs(cross) / np.sqrt(powers.real) / np.sqrt(powers.imag)
    return (np.minimum(ratio**2, 1) + 0 * own).astype(own.dtype)


def _phase(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.angle(a.astype(complex) * b.conj()).astype(np.result_type(a.real, b.real))


def coherence(first: Decomposition, second: Decomposition) -> xr.Dataset:
    """The two have the same labels."""
    transform, other, scales = (
        of_series(first, "coherence"),
        of_series(second, "coherence"),
        first.scales,
    )
    if (transform.wavelet, transform.dims, scales) != (other.wavelet, other.dims, second.scales):
        raise ValueError("coherence needs two transforms of one wavelet, dimension and scales")
    modes, pairs = transform.modes, list(zip(first.details, second.details))
    real = np.empty(0, np.result_type(*(each.dtype for each in pairs[0]))).real.dtype
    smoothed = []
    for scale, pair in zip(scales, pairs):
        unit = float(np.linalg.norm(wavelets.line_kernel(ORDERS[transform.wavelet], scale)))
        functions = (partial(_smoothed, scale=scale, unit=unit, cross=c) for c in (True, False))
        smoothed.append(
            [map_windows(f, pair, modes, math.ceil(4 * scale), complex) for f in functions]
        )
    phases, octaves, squares = (
        [map_values(_phase, pair, real) for pair in pairs],
        np.log2(scales),
        [],
    )
    spacing = np.median(np.diff(np.sort(octaves))) if len(scales) > 1 else 1
    for octave, phase in zip(octaves, phases):
        weights = np.clip((_OCTAVES / 2 - np.abs(octaves - octave)) / spacing + 0.5, 0, 1)
        nearby = [each for i in np.flatnonzero(weights) for each in smoothed[i]]
        squares.append(
            map_values(partial(_coherence, weights=weights[weights > 0]), [phase, *nearby], real)
        )
    trusted = [
        map_windows(partial(_trusted, scale=s), p, modes, 0, bool) for s, p in zip(scales, pairs)
    ]
    result = _dataset(first, transform, coherence=squares, phase=phases, trusted=trusted)
    result["phase"].attrs["units"] = "radian"
    return result


def aligned(first: object, second: object) -> tuple[xr.Dataset, xr.Dataset]:
    """Two transforms with one batch, so that a single series goes with each cell of a field."""
    first, second = (r.to_dataset() if isinstance(r, xr.DataTree) else r for r in (first, second))
    assert isinstance(first, xr.Dataset)
    if not isinstance(second, xr.Dataset) or "detail" not in second:
        raise TypeError(f"coherence needs another series' cwt, got {type(second).__name__}")
    try:
        a, b = xr.broadcast(*xr.align(first["detail"], second["detail"], join="exact"))
    except ValueError as error:
        raise ValueError(f"coherence needs the same times and scales in both: {error}") from None
    if chunks := dict(b.chunksizes) | dict(a.chunksizes):
        a, b = a.chunk(chunks), b.chunk(chunks)
    return xr.Dataset({"detail": a}, attrs=first.attrs), xr.Dataset(
        {"detail": b}, attrs=second.attrs
    )
