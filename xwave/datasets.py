"""Synthetic data."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import generate, normalise

__all__ = ["sky"]

# The sky is drawn in fixed cells, each from its own seed, so chunks cannot change it.
_CELL = 256
_STAR_WIDTH = 1.5


def sky(
    shape: int | tuple[int, int] = 2048,
    *,
    chunks: int | str | Sequence[int | Sequence[int]] = 1024,
    seed: int = 0,
    noise: float = 1.0,
    crowding: float = 1.0,
    brightest: float = 500.0,
    saturation: float | None = None,
    correlation: float = 0.0,
    unevenness: float = 1.0,
    gain: float = 0.0,
) -> xr.Dataset:
    """A lazy synthetic sky: stars and galaxies on a diffuse background, with noise.

    The pixels depend on `seed` alone: not on the chunks, and a larger sky extends a smaller one.

    Parameters
    ----------
    shape : int or (int, int)
        The size in pixels, as (y, x).
    chunks : int or tuple
        The dask chunks.
    seed : int
        Each gives another sky.
    noise : float
        The standard deviation of the Gaussian noise.
    crowding : float
        The number of stars, over the usual 20 on 256² pixels; at most 1000.
    brightest : float
        The highest peak. Peaks start at 2, and one in n is over 2n.
    saturation : float, optional
        The level at which the image and the truth are cut off.
    correlation : float
        The σ in pixels, at most 16, of a Gaussian that smooths the noise but leaves its rms.
    unevenness : float
        The noise rises to so many times `noise` and falls back, every 1024 pixels along x.
    gain : float
        Unless 0, there is photon noise too, and this is the value of one count.

    Returns
    -------
    xarray.Dataset
        ``image`` and the noiseless ``truth``, both float32 with dimensions (y, x).

    Raises
    ------
    ValueError
        If an argument is out of its range.

    Examples
    --------
    >>> import xwave
    >>> xwave.datasets.sky((100_000, 200_000), chunks=2048).image.shape
    (100000, 200000)
    """
    sizes = list(shape) if isinstance(shape, tuple | list) else [shape, shape]
    if len(sizes) != 2:
        raise ValueError(f"shape must be one size or two, got {shape!r}")
    grid = normalise(chunks, [_checks.whole("shape", n, 1, 2**31) for n in sizes], np.float32)
    observed = _Sky(
        _checks.whole("seed", seed, 0, 2**63),
        _checks.number("noise", noise),
        _checks.number("crowding", crowding),
        _checks.number("brightest", brightest, positive=True),
        np.inf if saturation is None else _checks.number("saturation", saturation, positive=True),
        _checks.number("correlation", correlation),
        _checks.number("unevenness", unevenness, positive=True),
        _checks.number("gain", gain),
    )
    if crowding > 1000 or correlation > 16:
        raise ValueError(
            f"crowding is at most 1000 and correlation at most 16, got {crowding} and {correlation}"
        )
    return xr.Dataset(
        {
            name: (("y", "x"), generate(partial(_sky, sky=each), grid, np.float32))
            for name, each in (("image", observed), ("truth", observed._replace(noise=0, gain=0)))
        },
        attrs={"seed": seed, "noise": observed.noise},
    )


class _Sky(NamedTuple):
    seed: int
    noise: float
    crowding: float
    brightest: float
    saturation: float
    correlation: float
    unevenness: float
    gain: float


def _sky(place: tuple[slice, slice], sky: _Sky) -> np.ndarray:
    rows, columns = (range(s.start // _CELL, -(-s.stop // _CELL)) for s in place)
    cells = np.block([[_cell(sky, row, column) for column in columns] for row in rows])
    top, left = rows.start * _CELL, columns.start * _CELL
    y, x = place
    return cells[y.start - top : y.stop - top, x.start - left : x.stop - left].copy()


@lru_cache(maxsize=64)
def _objects(
    seed: int, crowding: float, brightest: float, row: int, column: int
) -> list[tuple[int, int, np.ndarray]]:
    """The stamp of each star and galaxy centred in a cell, after its corner's position."""
    rng = np.random.default_rng([seed, 1, row + 1, column + 1])
    stamps = []
    for galaxy in [False] * rng.poisson(20 * crowding) + [True] * rng.poisson(1.5):
        centre = (np.array([row, column]) + rng.random(2)) * _CELL
        size = rng.uniform(2, 10) if galaxy else _STAR_WIDTH
        half = int(size * (9 if galaxy else 6))
        top, left = (int(c) - half for c in centre)
        y, x = np.ogrid[top : top + 2 * half + 1, left : left + 2 * half + 1]
        dy, dx = (y - centre[0]) / size, (x - centre[1]) / size
        peak = min(2 / (1 - rng.random()), brightest)  # many faint, few bright
        if galaxy:
            angle, flattening = rng.uniform(0, np.pi), rng.uniform(0.3, 1)
            along, across = (
                dx * np.cos(angle) + dy * np.sin(angle),
                dy * np.cos(angle) - dx * np.sin(angle),
            )
            disc = np.exp(-np.sqrt(along**2 + (across / flattening) ** 2))
            profile = np.maximum(disc - np.exp(-8.0), 0)
        else:
            profile = np.exp(-(dx**2 + dy**2) / 2)
        stamps.append((top, left, (peak * profile).astype(np.float32)))
    return stamps


def _white(seed: int, row: int, column: int) -> np.ndarray:
    rng = np.random.default_rng([seed, 2, row % 2**32, column % 2**32])
    return rng.standard_normal((_CELL, _CELL), np.float32)


def _unit_noise(sky: _Sky, row: int, column: int) -> np.ndarray:
    if not sky.correlation:
        return _white(sky.seed, row, column)
    from scipy import ndimage

    reach, near = int(4 * sky.correlation + 1), (-1, 0, 1)
    taps = np.exp(-((np.arange(-reach, reach + 1) / sky.correlation) ** 2) / 2)
    field = np.block([[_white(sky.seed, row + i, column + j) for j in near] for i in near])
    for axis in (0, 1):
        field = ndimage.correlate1d(field, taps / np.linalg.norm(taps), axis)
    return field[_CELL:-_CELL, _CELL:-_CELL]


def _cell(sky: _Sky, row: int, column: int) -> np.ndarray:
    top, left = row * _CELL, column * _CELL
    y, x = np.ogrid[top : top + _CELL, left : left + _CELL]
    cell = np.full((_CELL, _CELL), 10, np.float32)
    for a, b, c, d in np.random.default_rng([sky.seed, 0]).random((4, 4)):
        waves = np.sin(y / (60 + 300 * a) + 7 * b), np.sin(x / (60 + 300 * c) + 7 * d)
        cell += waves[0].astype(np.float32) * waves[1].astype(np.float32)
    for i, j in np.ndindex(3, 3):
        for y0, x0, stamp in _objects(
            sky.seed, sky.crowding, sky.brightest, row + i - 1, column + j - 1
        ):
            y0, x0, n = y0 - top, x0 - left, len(stamp)
            if -n < y0 < _CELL and -n < x0 < _CELL:
                part = cell[max(y0, 0) : y0 + n, max(x0, 0) : x0 + n]
                part += stamp[max(-y0, 0) :, max(-x0, 0) :][: part.shape[0], : part.shape[1]]
    if sky.gain:
        rng = np.random.default_rng([sky.seed, 3, row, column])
        cell[...] = sky.gain * rng.poisson(cell.astype(float) / sky.gain)
    if sky.noise:
        level = sky.noise * (1 + (sky.unevenness - 1) * np.sin(np.pi * x / 1024) ** 2)
        cell += level.astype(np.float32) * _unit_noise(sky, row, column)
    return np.minimum(cell, np.float32(sky.saturation), out=cell)
