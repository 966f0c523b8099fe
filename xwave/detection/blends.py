"""Stars too close for a dip between them.

Alone, such a blend looks like one larger source. But in a crowd of like stars, a source that two
or three of them explain as well is taken for those.
"""

import numpy as np
from scipy.spatial import KDTree

from xwave.detection import gaussians
from xwave.detection.gaussians import (
    CENTRE,
    FLUX,
    FLUX_ERROR,
    LOG_X,
    LOG_Y,
    RHO,
    Scene,
    X,
    Y,
    size_of,
)
from xwave.detection.merging import pairs
from xwave.detection.rows import Rows

REACH = 48  # of a crowd, in pixels
_STARS, _CROWD = 8, 30  # so many within so many σ: then one star in twelve has another within 3σ
_ALIKE = 0.15  # in log σ
_APART = 1.6  # σ
_FAINTER = 0.15  # the least ratio of two parts' fluxes
_GAINS = {2: -4, 3: 12}  # by parts, the χ² that they must gain over fewer


def _covariances(shapes: np.ndarray) -> np.ndarray:
    high, wide = np.exp(shapes[..., LOG_Y]), np.exp(shapes[..., LOG_X])
    both = shapes[..., RHO] * high * wide
    return np.stack([high**2, both, both, wide**2], axis=-1).reshape(*high.shape, 2, 2)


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
    root = np.linalg.cholesky(_covariances(stars))
    inverse = np.linalg.inv(root)
    variances, axes = np.linalg.eigh(inverse @ _covariances(wholes) @ inverse.swapaxes(1, 2))
    return variances - 1, root @ axes


def _guesses(wholes: np.ndarray, stars: np.ndarray, layout: np.ndarray) -> np.ndarray:
    variances, axes = _spreads(wholes, stars)
    # The Gaussian that fits a pair is longer than the pair's moments.
    spread = np.sqrt(np.maximum(variances, 0.05) / np.sqrt(1 + np.abs(variances)))
    parts = np.repeat(stars[:, None], len(layout), axis=1)
    parts[..., FLUX] = wholes[:, [FLUX]] / len(layout)
    parts[..., [Y, X]] = wholes[:, None, [Y, X]] + (layout * spread[:, None]) @ axes.swapaxes(1, 2)
    return parts


_LAYOUTS = [np.array([[0, -1], [0, 1]]), np.array([[-0.7, -1.2], [1.4, 0], [-0.7, 1.2]])]


def _are_stars(parts: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Whether all of each whole's parts are clear, apart, and of the usual size."""
    first, second = np.triu_indices(parts.shape[1], 1)
    apart = (parts[:, first] - parts[:, second])[..., [Y, X]]
    squared = (apart @ np.linalg.inv(_covariances(stars)) * apart).sum(axis=-1)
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


def split(scene: Scene, rows: Rows, around: Rows, reach: int) -> Rows:
    """`rows`, with each blend replaced by its parts. `around` are all those within `reach`."""
    lengths = np.linalg.eigvalsh(_covariances(rows.fits))
    long = np.log(lengths[:, 1] / lengths[:, 0]) > 0.3 + 3 / rows.significance
    chosen = np.flatnonzero(long & np.isinf(rows.ceilings))
    stars = _stars(rows.at[chosen], around, reach)
    chosen, stars = (each[np.isfinite(stars[:, RHO])] for each in (chosen, stars))
    across, along = _spreads(rows.fits[chosen], stars)[0].T
    chosen, stars = (
        each[(along > _APART**2 / 4) & (across < 2) & (along < 16)] for each in (chosen, stars)
    )
    blends, best, counts, found = rows.only(chosen), np.zeros(len(chosen)), np.ones(len(chosen)), []
    for layout in _LAYOUTS:
        wholes = blends.fits[:, :8].copy()
        parts, gains = gaussians.fit_parts(
            scene, blends.groups, wholes, _guesses(wholes, stars, layout)
        )
        places, free = _placed(scene, blends.at, parts)
        better = free & _are_stars(parts, stars) & (gains > best + _GAINS[len(layout)])
        best[better], counts[better] = gains[better], len(layout)
        found.append((parts, places))
    kept = np.ones(len(rows.at), bool)
    kept[chosen[counts > 1]] = False
    pieces = [rows.only(kept)]
    for parts, places in found:
        own = counts == parts.shape[1]
        pieces.append(blends.only(own).in_parts(parts[own], places[own]))
    return Rows.joined(pieces)
