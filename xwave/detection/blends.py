"""Stars too close for a dip between them; and two seeds that turn out to be one.

Alone, such a blend looks like one larger source. But in a crowd of like stars, a source that two
or three of them explain as well is taken for those.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xwave.detection import gaussians
from xwave.detection.gaussians import FLUX_ERROR, Scene
from xwave.detection.merging import pairs
from xwave.detection.rows import Rows
from xwave.detection.shapes import (
    CENTRE,
    FLUX,
    LOG_X,
    LOG_Y,
    RHO,
    X,
    Y,
    axes_of,
    covariances,
    size_of,
)

REACH = 48  # of a crowd, in pixels
_STARS, _CROWD = 8, 30  # so many within so many σ: then one star in twelve has another within 3σ
_ALIKE = 0.15  # in log σ
_APART = 1.6  # σ
_FAINTER = 0.15  # the least ratio of two parts' fluxes
_WIDEST = (2, 16)  # the variances in σ² of the stars in a blend, across it and along it


class _Layout(NamedTuple):
    places: list[tuple[float, float]]  # across and along, with unit variance
    spread: float  # the least sum of the two variances for it to be tried
    gain: float  # in χ², over fewer parts


_LAYOUTS = (
    _Layout([(0, -1), (0, 1)], _APART**2 / 4, -4),
    _Layout([(-0.7, -1.2), (1.4, 0), (-0.7, 1.2)], 1.5, 12),
)


def _quantiles(values: np.ndarray, owners: np.ndarray, count: int, share: float) -> np.ndarray:
    """Of the values of each of `count` owners, which are in order; NaN for one that has none."""
    first, last = (np.searchsorted(owners, np.arange(count), side) for side in ("left", "right"))
    ranked = np.append(values[np.lexsort((values, owners))], np.nan)
    return ranked[np.where(last > first, first + (share * (last - first)).astype(int), -1)]


def _stars(at: np.ndarray, crowd: Rows, reach: int) -> np.ndarray:
    """The usual shape round each place; NaN unless it is in a crowd of like ones."""
    j, i = pairs(at, crowd.at, reach)
    sizes = np.log(size_of(crowd.fits, 2))[i]
    usual = _quantiles(sizes, j, len(at), 1 / 3)
    near = np.linalg.norm(at[j] - crowd.at[i], axis=1) < _CROWD * np.exp(usual)[j]
    alike = near & (np.abs(sizes - usual[j]) < _ALIKE)
    alike &= np.bincount(j, alike)[j] > np.maximum(np.bincount(j, near) / 2, _STARS)[j]
    stars = np.zeros((len(at), 8))
    for p in (LOG_Y, LOG_X, RHO):
        stars[:, p] = _quantiles(crowd.fits[i[alike], p], j[alike], len(at), 1 / 2)
    return stars


def _spreads(wholes: np.ndarray, stars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How the stars in each whole must lie: their variances in σ², least first, and those axes."""
    root = np.linalg.cholesky(covariances(stars))
    inverse = np.linalg.inv(root)
    variances, axes = np.linalg.eigh(inverse @ covariances(wholes) @ inverse.swapaxes(1, 2))
    return variances - 1, root @ axes


def _guesses(wholes: np.ndarray, stars: np.ndarray, layout: np.ndarray) -> np.ndarray:
    variances, axes = _spreads(wholes, stars)
    # The Gaussian that fits a pair is longer than the pair's moments.
    spread = np.sqrt(np.maximum(variances, 0.05) / np.sqrt(1 + np.abs(variances)))
    parts = np.repeat(stars[:, None], len(layout), axis=1)
    parts[..., FLUX] = wholes[:, [FLUX]] / len(layout)
    parts[..., [Y, X]] = wholes[:, None, [Y, X]] + (layout * spread[:, None]) @ axes.swapaxes(1, 2)
    return parts


def _are_stars(parts: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Whether all of each whole's parts are clear, apart, and of the usual size."""
    first, second = np.triu_indices(parts.shape[1], 1)
    centres = parts[..., [Y, X]]
    apart = centres[:, first] - centres[:, second]
    squared = (apart @ np.linalg.inv(covariances(stars)) * apart).sum(axis=-1)
    fluxes, unlike = parts[..., FLUX], (parts[..., :8] - stars[:, None])[..., [LOG_Y, LOG_X]]
    least = np.maximum(_FAINTER * fluxes.max(axis=1, keepdims=True), 3 * parts[..., FLUX_ERROR])
    return (
        (squared > _APART**2).all(axis=1)
        & (fluxes > least).all(axis=1)
        & (np.abs(unlike) < _ALIKE).all(axis=(1, 2))
    )


def _placed(scene: Scene, at: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts' places; and whether those are free, as ids must be.

    The part that is nearest the seed keeps its place. The others must be nearer it than any other.
    """
    distances = np.linalg.norm(parts[..., CENTRE], axis=-1)
    moved = np.arange(parts.shape[1]) != distances.argmin(axis=1, keepdims=True)
    moves = np.rint(parts[..., CENTRE]).astype(int) * moved[..., None]
    places, (first, second) = at[:, None] + moves, np.triu_indices(parts.shape[1], 1)
    others = KDTree(scene.at, balanced_tree=False, compact_nodes=False).query(places, 2)[0][..., 1]
    free = (np.linalg.norm(moves, axis=-1) < others - 1e-6).all(axis=1)
    free &= ((places >= 0) & (places < scene.image.shape)).all(axis=(1, 2))
    return places, free & (moves[:, first] != moves[:, second]).any(axis=-1).all(axis=1)


def _candidates(rows: Rows, around: Rows, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are clearly long, and in a crowd; and the shape of its stars."""
    a, b, _ = axes_of(rows.fits)
    long = np.log(a / b) > 0.15 + 1.5 / rows.significance
    chosen = np.flatnonzero(long & np.isinf(rows.ceilings))
    stars = _stars(rows.at[chosen], around, reach)
    crowded = np.isfinite(stars[:, RHO])
    return chosen[crowded], stars[crowded]


def split(scene: Scene, rows: Rows, around: Rows, reach: int) -> Rows:
    """`rows`, with each blend replaced by its parts. `around` are all those within `reach`."""
    chosen, stars = _candidates(rows, around, reach)
    if not len(chosen):  # which spares a sparse field some compiling
        return rows
    variances = _spreads(rows.fits[chosen], stars)[0]
    spread = np.maximum(variances, 0).sum(axis=1) * (variances < _WIDEST).all(axis=1)
    best, result = np.zeros(len(rows.at)), rows
    for layout in _LAYOUTS:
        tried, shapes = chosen[spread > layout.spread], stars[spread > layout.spread]
        blends, wholes = rows.only(tried), rows.fits[tried, :8]
        guesses = _guesses(wholes, shapes, np.array(layout.places))
        parts, gains = gaussians.fit_parts(scene, blends.groups, wholes, guesses)
        places, free = _placed(scene, blends.at, parts)
        better = free & _are_stars(parts, shapes) & (gains > best[tried] + layout.gain)
        best[tried[better]] = gains[better]
        result = result.replaced(blends.only(better).in_parts(parts[better], places[better]))
    return result


def single(rows: Rows, around: Rows, reach: int) -> Rows:
    """`rows`, but for each whose fit came to be that of a more significant one."""
    j, partners = np.nonzero(np.isin(rows.groups[:, 1:], around.which))
    i = np.searchsorted(around.which, rows.groups[j, 1 + partners])
    sizes = np.stack([size_of(rows.fits, 2)[j], size_of(around.fits, 2)[i]])
    # Whole pixels first, so that the block's origin changes no bit.
    between = rows.at[j] - around.at[i]
    apart = between + rows.fits[j][:, CENTRE] - around.fits[i][:, CENTRE]
    twins = np.linalg.norm(apart, axis=1) < sizes.min(axis=0)
    twins &= np.abs(between).max(axis=1) <= reach
    twins &= np.ptp(np.log(sizes), axis=0) < gaussians.TWIN
    lead = around.significance[i] - rows.significance[j]
    twins &= np.where(lead == 0, around.which[i] < rows.which[j], lead > 0)
    return rows.only(~np.isin(np.arange(len(rows.at)), j[twins]))
