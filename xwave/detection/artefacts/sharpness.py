"""Rows that are sharper than the stars: hot pixels, cosmic rays and bleed trails."""

import numpy as np

from xwave.detection import settings
from xwave.detection.flags import Flag
from xwave.detection.gaussians import axes_of
from xwave.detection.records import Sources, only
from xwave.detection.stars import Stars
from xwave.kernels.grid import by_key


def _star_widths(found: Sources) -> np.ndarray:
    """Those of the resolved stars: the narrowest sizeable set of like, round and clear sources.

    There are none if they might be galaxies, among stars that are as sharp as any defect.
    """
    a, b, _ = axes_of(found.shape)
    clean = found.flags & (Flag.EDGE | Flag.GAP | Flag.SATURATED).value == 0
    clean &= (found.significance > settings.BRIGHT) & (a < settings.ROUND_STAR * b)
    widths = np.sort(b[clean & (b > settings.NARROWEST_STAR)])
    if not len(widths):
        return widths
    ends = np.searchsorted(widths, widths * settings.STAR_RANGE)
    counts = ends - np.arange(len(widths))
    first = np.argmax(counts >= settings.SIZEABLE * counts.max())
    first += counts[first : ends[first]].argmax()  # where that set is densest
    stars, octave = widths[first : ends[first]], np.sum(widths < 2 * widths[first])
    outnumbered = clean.sum() - len(widths) > settings.SHARP_OVER_STARS * len(stars)
    return stars[:0] if outnumbered or len(stars) < settings.STARS_IN_OCTAVE * octave else stars


def _local_star_widths(found: Sources) -> np.ndarray:
    """For each row, since a mosaic's frames each have their own; 0 where it is not known."""
    width = np.zeros(len(found.at))
    cells = np.c_[found.element, found.at[:, 1:] // settings.STAR_CELL]
    for rows in by_key(found.element):
        if len(widths := _star_widths(only(found, rows))) >= settings.FEWEST_ALIKE:
            width[rows] = np.median(widths)
    for rows in by_key(cells):
        if (found.significance[rows] > settings.BRIGHT).sum() >= settings.FEWEST_IN_CELL:
            widths = _star_widths(only(found, rows))
            enough = len(widths) >= settings.FEWEST_ALIKE
            width[rows] = np.median(widths) if enough else 0
    return width


def are_sharp(found: Sources, stars: Stars | None) -> np.ndarray:
    """Without a PSF the stars' width is a guess. Then a row must also be sharp beside a pixel."""
    width = axes_of(stars.shape)[1] if stars else _local_star_widths(found)
    limit = width * np.exp(-settings.SHARPER - settings.SHARP_BY_CHANCE / found.significance)
    return axes_of(found.shape)[1] < (limit if stars else np.minimum(limit, settings.SHARP))
