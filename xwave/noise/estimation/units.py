"""A frame in units of its own, so that all that follows is the same in any others."""

from typing import NamedTuple

import numpy as np

from xwave.noise import settings
from xwave.noise.records import Stated


class Units(NamedTuple):
    """data = unit · value + zero."""

    unit: float
    zero: float = 0.0
    whole: bool = False  # whether the values are whole numbers

    def values_of(self, image: np.ndarray) -> np.ndarray:
        values = (image - self.zero) / self.unit
        return np.rint(values, out=values) if self.whole else values


def _triples(image: np.ndarray) -> np.ndarray:
    """(3, number): a sample of three valid neighbours in a row that are not all equal."""
    line = image.ravel()
    for apart in (line.size // settings.UNIT_SAMPLES | 1, 1):
        triples = np.array([line[i : line.size - 2 + i : apart] for i in range(3)], float)
        triples = triples[:, np.isfinite(triples).all(axis=0) & (np.ptp(triples, axis=0) > 0)]
        if triples.shape[1] > settings.UNIT_SAMPLES // 16:
            break
    return triples


def _sign(triples: np.ndarray) -> float:
    """Photons add to the data, unless it has been negated: then the dark places are the noisier."""
    if triples.min() >= 0 or triples.max() <= 0:
        return 1.0 if triples.min() >= 0 else -1.0
    before, own, after = triples
    roughness, brightness = np.abs(before + after - 2 * own), triples.sum(axis=0)
    rougher = roughness > np.median(roughness)
    if not rougher.any():
        return 1.0
    return -1.0 if brightness[rougher].mean() < brightness[~rougher].mean() else 1.0


def _lattice(values: np.ndarray, typical: float, precision: float) -> Units | None:
    """The steps that the values keep to, as those of counts or of bytes do in any units."""
    middle = np.sort(values)[values.size // 2]
    near = np.unique(values[np.abs(values - middle) < settings.LATTICE_SPAN * typical]) - middle
    rounding = 8 * precision * (abs(middle) + np.abs(near).max())
    apart = np.diff(near)[np.diff(near) > rounding]
    if not apart.size or (step := apart.min()) < max(
        typical / settings.LATTICE_FINEST, 8 * rounding
    ):
        return None
    for reach in 8 ** np.arange(1, 6):  # ever farther values give the step ever more exactly
        within = near[np.abs(near) < reach * step]
        if (steps := np.rint(within / step)).any():
            step = (steps @ within) / (steps @ steps)
    if np.abs(near / step - np.rint(near / step)).max() > settings.LATTICE_TOLERANCE:
        return None
    steps = np.rint(middle / step)
    if abs(middle / step - steps) > settings.LATTICE_TOLERANCE:
        return Units(float(step), float(middle), whole=True)
    return Units(float(middle / steps if abs(steps) > np.abs(near).max() / step else step), 0, True)


def units_of(image: np.ndarray, stated: Stated) -> Units | None:
    """None if the frame is constant."""
    triples = _triples(image)
    if not triples.size:
        return None
    typical = float(np.median(np.ptp(triples, axis=0)))
    units = _lattice(triples.ravel(), typical, float(np.finfo(image.dtype).eps)) or Units(typical)
    return units if stated.gain else units._replace(unit=units.unit * _sign(triples))
