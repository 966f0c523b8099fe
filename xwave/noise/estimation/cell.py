"""The noise of one cell: its frames, a model for each, and its hot and cold pixels."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import ndimage

from xwave.noise import settings
from xwave.noise.estimation import frame, outliers, seams
from xwave.noise.estimation.level import Field
from xwave.noise.estimation.units import Units, units_of
from xwave.noise.propagation import maps, spectrum
from xwave.noise.records import Cell, Model, Stated, Uncertain


@np.errstate(all="ignore")  # gaps are NaN throughout, and so is what cannot be measured
def measure(pixels: np.ndarray, origin: tuple[int, ...], stated: Stated) -> Cell:
    """`pixels` are those of the cell and its margin, as floats."""
    valid = np.isfinite(pixels)
    pixels = pixels if valid.all() else np.where(valid, pixels, np.nan)
    if not (units := units_of(pixels, stated)):
        return Cell(origin, (Model(0.0, spectrum.white(pixels.ndim)),), (0,))
    field = Field(units.values_of(pixels))
    parts, models = _frames(pixels, field, stated)
    # Photon noise jumps too, at any edge in the image.
    if not parts or any(model.has_gain for model in models):
        whole = _model(field, units, stated)
        if not parts or _explains(whole, field, units, parts, models):
            return _with_outliers(Cell(origin, (whole,), (field.samples,)), pixels, field)
    return _with_outliers(_of_several_frames(field, parts, models, origin), pixels, field)


def _frames(
    pixels: np.ndarray, field: Field, stated: Stated
) -> tuple[list[np.ndarray], list[Model]]:
    """The patches of each, and its model; or nothing, if the cell is all one frame."""
    parts = seams.frames(field)
    models = [_of_part(pixels, field, part, stated) for part in parts] if parts[1:] else []
    if len(groups := _alike(models)) <= 1:
        return [], []
    parts = [np.any([parts[number] for number in group], axis=0) for group in groups]
    return parts, [
        _of_part(pixels, field, part, stated) if group[1:] else models[group[0]]
        for part, group in zip(parts, groups)
    ]


def _explains(
    whole: Model, field: Field, units: Units, parts: list[np.ndarray], models: list[Model]
) -> bool:
    """Whether one line of photon noise gives the variance in each of these parts."""
    if not whole.has_gain or not all(model.is_white for model in (whole, *models)):
        return False
    signal = field.means * units.unit + units.zero
    expected = (whole.gain / units.unit) * ((signal - whole.offset) / units.unit)
    weights = [np.where(part & (expected > 0), field.quietness, 0) for part in parts]
    ratios = [np.nansum(own * field.high / expected) / own.sum() for own in weights]
    return bool(np.ptp(np.log(ratios)) < settings.LEAST_JUMP)


def _model(field: Field, units: Units, stated: Stated) -> Model:
    stated = stated._replace(gain=stated.gain and stated.gain / units.unit)
    return frame.measure(field, units.whole, stated).in_units(units.unit, units.zero)


def _of_part(pixels: np.ndarray, field: Field, part: np.ndarray, stated: Stated) -> Model:
    inside, side = seams.interior(part), settings.PATCH_SIDE[part.ndim]
    box = tuple(slice(side * own.start, side * own.stop) for own in seams.box_of(inside))
    mask = field.coarse(inside).nearest([np.arange(own.start, own.stop) for own in box])
    own = np.where(mask, pixels[box], np.nan)
    if not (units := units_of(own, stated)):
        return Model(0.0, field.correlation)
    return _model(Field(units.values_of(own)), units, stated).moved([s.start for s in box])


def _is_one_frame(one: Model, other: Model) -> bool:
    """Where a texture ends, the noise seems to jump. But both sides' quietest places agree."""
    if min(one.trusted, other.trusted) >= settings.TRUSTED_FRAME or one.counts or other.counts:
        return False
    ours, theirs = ([m.least or m.sigma, *m.correlation[1:]] for m in (one, other))
    return all(max(pair) <= settings.ALIKE * min(pair) for pair in zip(ours, theirs))


def _alike(models: list[Model]) -> list[list[int]]:
    """The numbers of the models, in groups that are each one frame."""
    groups: list[list[int]] = []
    for number, model in enumerate(models):
        own = [g for g in groups if any(_is_one_frame(model, models[other]) for other in g)]
        groups = [*(g for g in groups if g not in own), [*itertools.chain(*own), number]]
    return groups


def _of_several_frames(
    field: Field, parts: list[np.ndarray], models: list[Model], origin: tuple[int, ...]
) -> Cell:
    # A seam is known to within a patch. The noisier frame gets that patch, or noise would be left.
    labels = np.zeros(field.valid.shape, np.uint8)
    for number in np.argsort([_coarse_level(model) for model in models]):
        labels[ndimage.maximum_filter(parts[number], 3)] = number
    shares = [(part & field.valid).sum() / field.valid.sum() for part in parts]
    areas = tuple(round(share * field.samples) for share in shares)
    return Cell(origin, tuple(models), areas, field.coarse(labels))


def _coarse_level(model: Model) -> float:
    boxes = [np.ones(4)] * (len(model.correlation) - 1)
    return model.sigma * float(spectrum.separable_factor(np.array(model.correlation), boxes))


def _with_outliers(cell: Cell, pixels: np.ndarray, field: Field) -> Cell:
    if pixels.ndim == 1 or min(pixels.shape[-2:]) <= 2 * outliers.REACH:
        return cell
    rms = maps.pixel_rms(replace(cell, origin=(0,) * pixels.ndim), pixels)
    hot, cold = outliers.hot_and_cold(pixels, np.where(rms > 0, rms, np.inf))
    if not (lone := np.hstack([hot, cold])).size:
        return cell
    if (hot.size and cold.size) or outliers.shows_more(lone, pixels, rms):
        return replace(cell, outliers=lone.astype(np.int32))
    flagged = (replace(m, uncertain=m.uncertain | Uncertain.LONE_PIXELS) for m in cell.models)
    return replace(cell, models=tuple(flagged))
