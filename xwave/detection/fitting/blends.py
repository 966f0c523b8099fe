"""Stars too close for a dip between them; and two seeds that turn out to be one.

Alone, such a blend looks like one larger source. But in a crowd of like stars, a source that two
or three of them explain as well is taken for those.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xwave.detection import settings
from xwave.detection.fitting.fit import fit_parts
from xwave.detection.gaussians import (
    CENTRE,
    FLUX,
    LOG_X,
    LOG_Y,
    PARAMETERS,
    RHO,
    X,
    Y,
    axes_of,
    covariances,
    size_of,
)
from xwave.detection.pairs import pairs
from xwave.detection.records import Fits, Fitted, Scene, joined, only


class _Layout(NamedTuple):
    places: list[tuple[float, float]]  # across and along, with unit variance
    spread: float  # the least sum of the two variances for it to be tried
    gain: float  # in χ², over fewer parts


_LAYOUTS = (
    _Layout([(0, -1), (0, 1)], settings.PARTS_APART**2 / 4, settings.PAIR_GAIN),
    _Layout([(-0.7, -1.2), (1.4, 0), (-0.7, 1.2)], settings.TRIPLE_SPREAD, settings.TRIPLE_GAIN),
)


def _quantiles(
    values: np.ndarray, chosen: np.ndarray, owners: np.ndarray, count: int, share: float
) -> np.ndarray:
    """Of the `chosen` values of each of `count` owners; NaN for one that has none."""
    order, sizes = np.argsort(values), np.bincount(owners, minlength=count)
    # One sort of whole numbers is many times quicker than one by two keys.
    keys = np.sort(owners * len(values) + np.argsort(order)[chosen])
    places = np.cumsum(sizes) - sizes + (share * sizes).astype(int)
    found = np.full(count, np.nan)
    found[sizes > 0] = values[order[keys[places[sizes > 0]] % len(values)]]
    return found


def _stars(at: np.ndarray, crowd: Fitted, reach: int) -> np.ndarray:
    """The usual shape round each place; NaN unless it is in a crowd of like ones."""
    (j, i), count = pairs(at, crowd.at, reach), len(at)
    sizes = np.log(size_of(crowd.fit.shape, 2))
    usual = _quantiles(sizes, i, j, count, settings.CROWD_QUANTILE)
    squared = sum((at[:, axis][j] - crowd.at[:, axis][i]) ** 2 for axis in (1, 2))
    near = squared < np.square(settings.CROWD_RADIUS * np.exp(usual))[j]
    j, i = j[near], i[near]
    alike = np.abs(sizes[i] - usual[j]) < settings.ALIKE_IN_CROWD
    needed = np.maximum(np.bincount(j, minlength=count) / 2, settings.CROWD_STARS)
    alike &= (np.bincount(j, alike, count) > needed)[j]
    stars = np.zeros((count, PARAMETERS))
    for p in (LOG_Y, LOG_X, RHO):
        stars[:, p] = _quantiles(crowd.fit.shape[:, p], i[alike], j[alike], count, 1 / 2)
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
    spread = np.sqrt(np.maximum(variances, settings.LEAST_SPREAD) / np.sqrt(1 + np.abs(variances)))
    parts = np.repeat(stars[:, None], len(layout), axis=1)
    parts[..., FLUX] = wholes[:, [FLUX]] / len(layout)
    parts[..., [Y, X]] = wholes[:, None, [Y, X]] + (layout * spread[:, None]) @ axes.swapaxes(1, 2)
    return parts


def _are_stars(parts: np.ndarray, flux_errors: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Whether all of each whole's parts are clear, apart, and of the usual size."""
    first, second = np.triu_indices(parts.shape[1], 1)
    centres, fluxes = parts[..., [Y, X]], parts[..., FLUX]
    apart = centres[:, first] - centres[:, second]
    squared = (apart @ np.linalg.inv(covariances(stars)) * apart).sum(axis=-1)
    least = settings.FAINTEST_PART * fluxes.max(axis=1, keepdims=True)
    clear = fluxes > np.maximum(least, settings.PART_IN_ERRORS * flux_errors)
    alike = np.abs(parts - stars[:, None])[..., [LOG_Y, LOG_X]] < settings.ALIKE_IN_CROWD
    return (
        (squared > settings.PARTS_APART**2).all(axis=1) & clear.all(axis=1) & alike.all(axis=(1, 2))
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


def _candidates(rows: Fitted, around: Fitted, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are clearly long, and in a crowd; and the shape of its stars."""
    a, b, _ = axes_of(rows.fit.shape)
    long = np.log(a / b) > settings.LONG + settings.LONG_BY_CHANCE / rows.significance
    chosen = np.flatnonzero(long & np.isinf(rows.ceiling))
    stars = _stars(rows.at[chosen], around, reach)
    crowded = np.isfinite(stars[:, RHO])
    return chosen[crowded], stars[crowded]


def _in_parts(blends: Fitted, fits: Fits, places: np.ndarray) -> Fitted:
    """`places` are by blend and part. An S/N goes as the flux over the width."""
    rows = only(blends, np.repeat(np.arange(len(places)), places.shape[1]))
    every = np.ones_like(rows.parted)
    whole, own = (each.shape[:, FLUX] / size_of(each.shape, 2) for each in (rows.fit, fits))
    rows = rows._replace(significance=rows.significance * np.minimum(own / whole, 1))
    return rows._replace(at=places.reshape(-1, 3), fit=fits, touching=every, parted=every)


def _replaced(rows: Fitted, others: Fitted) -> Fitted:
    """With `others` instead of those that have their seeds; in the order of the seeds."""
    rows = joined([only(rows, ~np.isin(rows.seed, others.seed)), others])
    return only(rows, np.argsort(rows.seed, kind="stable"))


def split(scene: Scene, rows: Fitted, around: Fitted, reach: int) -> Fitted:
    """`rows`, with each blend replaced by its parts. `around` are all those within `reach`."""
    chosen, stars = _candidates(rows, around, reach)
    if not len(chosen):  # which spares a sparse field some compiling
        return rows
    variances = _spreads(rows.fit.shape[chosen], stars)[0]
    spread = np.maximum(variances, 0).sum(axis=1) * (variances < settings.WIDEST_BLEND).all(axis=1)
    best, result = np.zeros(len(rows.at)), rows
    for layout in _LAYOUTS:
        tried, shapes = chosen[spread > layout.spread], stars[spread > layout.spread]
        blends = only(rows, tried)
        guesses = _guesses(blends.fit.shape, shapes, np.array(layout.places))
        fits, gains = fit_parts(scene, blends.group, blends.fit.shape, guesses)
        parts, errors = (
            fits.shape.reshape(guesses.shape),
            fits.flux_error.reshape(guesses.shape[:2]),
        )
        places, free = _placed(scene, blends.at, parts)
        better = free & _are_stars(parts, errors, shapes) & (gains > best[tried] + layout.gain)
        best[tried[better]] = gains[better]
        parted = _in_parts(blends, fits, places)
        result = _replaced(result, only(parted, better.repeat(len(layout.places))))
    return result


def without_twins(rows: Fitted, around: Fitted, reach: int) -> Fitted:
    """`rows`, but for each whose fit came to be that of a more significant one."""
    j, partners = np.nonzero(np.isin(rows.group[:, 1:], around.seed))
    i = np.searchsorted(around.seed, rows.group[j, 1 + partners])
    ours, theirs = rows.fit.shape[j], around.fit.shape[i]
    sizes = np.stack([size_of(ours, 2), size_of(theirs, 2)])
    # Whole pixels first, so that the block's origin changes no bit.
    between = rows.at[j] - around.at[i]
    twins = np.linalg.norm(between + ours[:, CENTRE] - theirs[:, CENTRE], axis=1) < sizes.min(
        axis=0
    )
    twins &= np.abs(between).max(axis=1) <= reach
    twins &= np.ptp(np.log(sizes), axis=0) < settings.TWIN
    lead = around.significance[i] - rows.significance[j]
    twins &= np.where(lead == 0, around.seed[i] < rows.seed[j], lead > 0)
    return only(rows, ~np.isin(np.arange(len(rows.at)), j[twins]))
