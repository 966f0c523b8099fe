"""The continuous transform of unbinned events."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks
from xwave.chunked.graph import Array, is_lazy
from xwave.chunked.planes import plain, stack
from xwave.chunked.reductions import reduce_windows
from xwave.kernels.window import Window, as_float
from xwave.transforms.cwt import wavelets
from xwave.transforms.cwt.transform import ORDERS, Cwt
from xwave.transforms.gaps import masked
from xwave.transforms.labels import check_values
from xwave.transforms.layout import FORMAT

MAX_COEFFICIENTS = 2**26


def _sums(
    window: Window, events: np.ndarray, weights: np.ndarray | None, at: np.ndarray, transform: Cwt
) -> tuple[np.ndarray, int]:
    events = as_float(events, np.float64)
    weights = np.ones_like(events) if weights is None else as_float(weights, np.float64)
    valid, rising = np.isfinite(events) & np.isfinite(weights), np.argsort(at)
    order, sums = ORDERS[transform.wavelet], np.zeros((len(transform.scales), at.size), complex)
    for row, scale in zip(sums, transform.scales):
        wavelets.add_events(
            row, events[valid], weights[valid], at[rising], scale, order, wavelets.support(order)
        )
        row /= np.sqrt(scale)
    return sums.take(np.argsort(rising), axis=1), int(valid.sum())


def _merge(*parts: tuple[np.ndarray, int]) -> tuple[np.ndarray, int]:
    return np.sum([sums for sums, _ in parts], axis=0), sum(count for _, count in parts)


def _mean(total: tuple[np.ndarray, int]) -> np.ndarray:
    return (total[0] / max(total[1], 1)).view(np.float64)


def _vector(name: str, values: ArrayLike) -> Array:
    array = values if isinstance(values, xr.DataArray) else xr.DataArray(values)
    check_values(array, name)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one number an event, got shape {array.shape}")
    return plain(masked(array).data)


def cwt_events(
    positions: ArrayLike,
    scales: ArrayLike,
    at: ArrayLike | None = None,
    wavelet: str = "g2",
    weights: ArrayLike | None = None,
) -> xr.Dataset:
    """The continuous transform of unbinned events: W(a, b) = Σ w·ψ*((x − b)/a) / (N·√a).

    Each event is evaluated only at the positions within its wavelet's support.

    Parameters
    ----------
    positions : array
        The N events, in any order; may be lazy. NaN is left out.
    scales : sequence of float
        In the units of `positions`.
    at : sequence of float, optional
        Where to evaluate it. By default, 1000 points across events that are in memory.
    wavelet : str
        ``"g1"`` to ``"g8"``, or ``"morlet"``.
    weights : array, optional
        One an event.

    Returns
    -------
    xarray.Dataset
        ``detail(scale, position)``, ready for ``skeleton`` and ``plot``.

    Raises
    ------
    ValueError
        If a scale is not positive, the wavelet is unknown, or lazy events come without `at`.

    Examples
    --------
    >>> import xwave
    >>> xwave.cwt_events([5.0], scales=[1, 4], at=[5, 9]).detail.values.round(3) + 0
    array([[ 1.   , -0.005],
           [ 0.5  ,  0.   ]])
    """
    events = _vector("positions", positions)
    weights = None if weights is None else _vector("weights", weights)
    if weights is not None and weights.shape != events.shape:
        raise ValueError(f"weights has {weights.size} values for {events.size} events")
    widths = tuple(_checks.numbers("scales", scales, positive=True).tolist())
    transform = Cwt(("position",), "nearest", widths, wavelet, events=int(events.size))
    if at is None:
        if is_lazy(events) or not (finite := events[np.isfinite(events)]).size:
            raise ValueError("give the positions `at` which to evaluate lazy or all-NaN events")
        at = np.linspace(finite.min(), finite.max(), 1000)
    at = _checks.numbers("at", at)
    shape = (len(transform.scales), at.size)
    if shape[0] * shape[1] > MAX_COEFFICIENTS:
        raise ValueError(f"scales × at may be {MAX_COEFFICIENTS} coefficients, got {shape}")
    summarise = partial(_sums, at=at, transform=transform)
    parts = reduce_windows(
        summarise, _merge, _mean, [events, weights], ["nearest"], 0, 2 * shape[0] * shape[1]
    )
    detail = parts[::2] + 1j * parts[1::2] if wavelet == "morlet" else parts[::2]
    rows = [detail[start : start + at.size] for start in range(0, detail.size, at.size)]
    return xr.Dataset(
        {"detail": (("scale", "position"), stack(rows))},
        {"scale": list(transform.scales), "position": at},
        {"xwave_format": FORMAT, **transform.attrs()},
    )
