"""The noise of one frame: the stages in order. Each uses only what the data shows beyond doubt."""

from dataclasses import replace

import numpy as np

from xwave.noise import settings
from xwave.noise.estimation import (
    clipping,
    correlation,
    few_photons,
    floor,
    gain,
    level,
    resampling,
)
from xwave.noise.estimation.few_photons import Blocks
from xwave.noise.estimation.gain import Line
from xwave.noise.estimation.level import Field, Quiet
from xwave.noise.records import Model, Stated, Uncertain


def measure(field: Field, whole: bool, stated: Stated) -> Model:
    """From the frame's `field` as white noise. Its values may be `whole` numbers."""
    if whole and stated.allows_raw_counts and few_photons.are_raw_counts(field.image):
        return _of_counts(field, Line(1.0, 0.0), may_vary=False)
    lowest = few_photons.floor_of(field.image) if field.present.any() else None
    if line := _line_of_few_photons(field, lowest, stated):
        return _of_counts(field, line, may_vary=lowest is not None and not stated.gain)
    if lowest is not None:
        uncut = floor.restored(field.image, Blocks.of(field, lowest), lowest, whole)
        field = field if uncut is None else Field(uncut)
    even, whitened = _even_noise(field, whole, stated)
    return _with_variation(even, whitened, stated) if whitened else even


def _line_of_few_photons(field: Field, lowest: float | None, stated: Stated) -> Line | None:
    if stated.correlated or not few_photons.is_skewed(field.image):
        return None
    if stated.gain:
        return few_photons.with_gain(Blocks.of(field, lowest), stated.gain)
    line = few_photons.photon_line(Blocks.of(field, lowest), lowest)
    return line if line and few_photons.holds_on_sources(field, line) else None


def _of_counts(field: Field, line: Line, may_vary: bool) -> Model:
    gains = few_photons.gain_map(Blocks.of(field, line.offset), line) if may_vary else None
    rms = few_photons.background_rms(field.image, line, gains)
    typical = float(np.median(rms.values))
    tail = 1.0 if few_photons.are_counted(field.image, line) else settings.AMPLIFIED_TAIL
    return Model(
        typical, field.correlation, rms=rms, gain=line.gain, offset=line.offset, counts=True,
        gains=gains, tail=tail,
    )  # fmt: skip


def _even_noise(field: Field, whole: bool, stated: Stated) -> tuple[Model, Field | None]:
    """The correlation and one σ; and the patches whitened for it, if they can tell any more."""
    plane, clipped = clipping.finest_plane(field.image)
    white = Model(clipped, field.correlation, clipped)
    quantised = field.is_stepped and whole and not stated.correlated
    if quantised or not (variances := correlation.variances(field.image, field.samples)):
        return white, field
    verdict = correlation.judge(variances, plane, field.samples, stated.correlated)
    if verdict.ceiling is not None:
        return replace(white, sigma=min(clipped, verdict.ceiling), uncertain=Uncertain.HIDDEN), None
    if plateau := resampling.plateau(variances, verdict):
        return replace(white, sigma=plateau.sigma), Field(field.image, damping=plateau.damping)
    if verdict.sigma:
        whitened = None if verdict.rough else Field(field.image, verdict.correlation)
        return Model(verdict.sigma, verdict.correlation, clipped), whitened
    unproven = verdict.unproven and correlation.may_be_noise(variances)
    return replace(white, uncertain=Uncertain.CORRELATED if unproven else Uncertain(0)), field


def _with_variation(even: Model, field: Field, stated: Stated) -> Model:
    """The level among sources, and how it varies with the brightness or the place."""
    quiet = Quiet(even.sigma, 0) if field.is_stepped else level.quietest(field)
    if not quiet or not even.sigma or not field.samples:
        return even
    spread = level.spread(field, quiet)
    sigma = level.even_sigma(field, quiet, even.sigma)
    even = replace(even, least=quiet.rms, trusted=float(field.local.trust[field.valid].mean()))
    varied = replace(even, sigma=spread.typical if spread else sigma)
    groups = None if field.is_stepped else gain.clean_groups(field, even.sigma)
    if stated.gain:
        line = gain.with_gain(groups, stated.gain) if groups else None
        line = line or few_photons.with_gain(Blocks.of(field, None), stated.gain)
    else:
        line = gain.photon_line(groups) if groups else None
    if line:
        return replace(varied, gain=line.gain, offset=line.offset)
    if spread and spread.uneven:
        return replace(varied, rms=level.rms_map(field, spread.typical, quiet))
    return replace(even, sigma=sigma)
