"""From a cell's model to a value for each pixel.

Each function gives its map on a window's core, or in a shape that broadcasts against that. The core
may lie beyond the cell, which then extends its frames outwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xwave.kernels import atrous, photons
from xwave.kernels.window import Window, cut, whole
from xwave.noise import settings
from xwave.noise.propagation import spectrum
from xwave.noise.records import Cell, Model

REACH = atrous.reach(atrous.B3, 2)  # the halo of the image that a map needs


class Place(NamedTuple):
    """The pixels of one batch element that a map is wanted for."""

    image: np.ndarray  # all that the window holds, as floats
    window: Window
    origin: tuple[int, ...]  # of the cell

    @property
    def samples(self) -> list[np.ndarray]:
        """Of the core, along each axis, counted from the cell's origin."""
        return [np.arange(s.start, s.stop) - at for s, at in zip(self.window, self.origin)]

    def filled(self, value: float) -> np.ndarray:
        return np.full((1,) * self.image.ndim, value, self.image.dtype)


OfModel = Callable[[Model, Place], np.ndarray]


def _photon_rms(model: Model, place: Place) -> np.ndarray:
    """The signal is the image smoothed: twice, where once more changes no more than noise would."""
    _, once, twice = atrous.smoothings(place.image, place.window, atrous.B3, range(2))
    # Variances are in units of the least, so that they fit a float32 in any units of the data.
    photon = model.gain / model.least
    fine, coarse = ((each - model.offset) / model.least * photon for each in (once, twice))
    with np.errstate(invalid="ignore", over="ignore"):
        chance = settings.SMOOTHING_CHANCE * abs(photon) * np.sqrt(np.maximum(coarse, 1))
        variance = coarse + np.sign(fine - coarse) * np.maximum(np.abs(fine - coarse) - chance, 0)
    return model.least * np.sqrt(np.fmax(variance, settings.LEAST_PHOTON_VARIANCE))


def rms(model: Model, place: Place) -> np.ndarray:
    """Of counts, it is that of their background."""
    if model.rms:
        return model.rms.interpolated(place.samples, place.image.dtype)
    return _photon_rms(model, place) if model.has_gain else place.filled(model.sigma)


def gain(model: Model, place: Place) -> np.ndarray:
    if model.gains:
        return model.gains.interpolated(place.samples, place.image.dtype)
    return place.filled(model.gain)


def offset(model: Model, place: Place) -> np.ndarray:
    return place.filled(model.offset)


def white_share(model: Model, place: Place) -> np.ndarray:
    return place.filled(model.correlation[0])


def width(axis: int, model: Model, place: Place) -> np.ndarray:
    return place.filled(model.correlation[1 + axis])


def correlation_code(model: Model, place: Place) -> np.ndarray:
    return spectrum.encode(*(np.full((1,) * place.image.ndim, each) for each in model.correlation))


def is_counts(model: Model, place: Place) -> np.ndarray:
    return place.filled(model.counts)


def uncertain(model: Model, place: Place) -> np.ndarray:
    return place.filled(model.uncertain)


def step(model: Model, place: Place) -> np.ndarray:
    """The value of one count; 0 if the noise is not that of counts."""
    return gain(model, place) if model.counts else place.filled(0)


def tail(model: Model, place: Place) -> np.ndarray:
    return place.filled(model.tail)


def samples(model: Model, place: Place) -> np.ndarray:
    """The rms; but of counts, what each pixel's own counts say of it. See `kernels.photons`."""
    if not model.counts:
        return rms(model, place)
    return photons.samples(cut(place.image, place.window), step(model, place), model.offset)


def of_cell(of_model: OfModel, cell: Cell, image: np.ndarray, window: Window) -> np.ndarray:
    """Each pixel has the value that its own frame's model gives."""
    place = Place(image, window, cell.origin)
    if cell.frames is None:
        return of_model(cell.models[0], place)
    frames = cell.frames.nearest(place.samples)
    first, *others = np.flatnonzero(np.bincount(frames.ravel()))
    values = of_model(cell.models[first], place)
    for number in others:
        values = np.where(frames == number, of_model(cell.models[number], place), values)
    return values


def outliers(cell: Cell, image: np.ndarray, window: Window) -> np.ndarray:
    if cell.outliers is None:
        return np.zeros((1,) * image.ndim, bool)
    core = np.array([span.stop - span.start for span in window])
    at = cell.outliers.T + cell.origin - [span.start for span in window]
    marked = np.zeros(core, bool)
    marked[tuple(at[((at >= 0) & (at < core)).all(axis=1)].T)] = True
    return marked


def pixel_rms(cell: Cell, image: np.ndarray) -> np.ndarray:
    """What a single pixel is to be held against, in an image that starts at the cell's origin."""

    def of_model(model: Model, place: Place) -> np.ndarray:
        own = rms(model, place)
        return np.fmax(own, samples(model, place)) if model.counts else own

    return of_cell(of_model, cell, image, whole(image.shape, ["mirror"] * image.ndim))
