"""The significance of wide rows, where the sources lie on a texture.

Seeds are held against the clutter of the calmest sky. But in a tissue the sources lie elsewhere, on
a texture that hinders a wide one more than a narrow one. The errors of their fluxes have seen that.
"""

import numpy as np

from xwave.detection import settings
from xwave.detection.gaussians import size_of
from xwave.detection.records import Sources, only
from xwave.kernels.grid import by_key


def _hindrances(found: Sources, ndim: int) -> np.ndarray:
    """How much more the sky hinders rows of each one's size than those of the commonest size."""
    classes = np.rint(settings.SIZES_AN_OCTAVE * np.log2(size_of(found.shape, ndim))).astype(int)
    classes = np.maximum(classes - classes.min() - np.bincount(classes - classes.min()).argmax(), 0)
    usual = np.ones(classes.max() + 1)
    for rows in by_key(classes):
        if len(rows) >= settings.FEWEST_OF_A_SIZE:
            usual[classes[rows[0]]] = np.median(found.confusion[rows]) - settings.CLUTTER_BY_CHANCE
    usual = np.maximum.accumulate(np.maximum(usual, 1))
    return usual[classes] / usual[0]


def significances(found: Sources, ndim: int, least: float) -> np.ndarray:
    """None is brought below `least`, the threshold that it has passed."""
    hindrances = np.ones(len(found.at))
    for rows in by_key(np.c_[found.element, found.at[:, 1:] // settings.STAR_CELL]):
        if len(rows) >= settings.FEWEST_IN_CELL:
            hindrances[rows] = _hindrances(only(found, rows), ndim)
    return np.maximum(found.significance / hindrances, np.minimum(found.significance, least))
