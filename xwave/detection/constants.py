"""The detector's constants. `benchmarks/fit_constants.py` refits those that set its depth."""

from typing import NamedTuple


class Constants(NamedTuple):
    # The rings on which a peak's sky is sampled, in σ of the smoothed source.
    inner: float = 2.7
    outer: float = 5.3
    hint: float = 0.6  # of k, that a peak must reach above two samples for it to be looked at
    dip: float = 3.5  # σ, or half its height, that must part a peak from any higher one
    least_dip: float = 0.12  # of its height
    pointed: float = 0.2  # of its height, that a peak on a slope must fall within 1.5σ
    above_ridge: float = 0.75  # of k, that it must stand above any ridge through it
    restless: float = 1.7  # how much more than the noise the sky may vary, by chance
    strip: float = 1.7  # and how much more the pixels on a line may
    rough: float = 1.15  # on a noisier line, the factor on the noise that a peak must stand out of
    narrow: float = 0.08  # of k, added for each of the finest filters, which make the most trials
    # Of a peak, what known sources must leave for it to be another. Gaussians are only a model.
    own_source: float = 0.3
    matching: float = 0.45  # of its best significance, that it must keep under a filter of its size
    confirmed: float = 0.6  # of k, in the fit


FITTED = Constants()
