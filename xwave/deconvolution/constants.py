"""The fitted constants of the default deconvolution. `benchmarks/fit_constants.py` fits them again.

They were fitted on photographs, micrographs, clouds and star fields, with several PSFs and levels
of noise.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    step: float = 1.25
    enough: float = 0.25  # the gradient, in its own σ, at which a step is halved
    # The share of the finest width that the object is smoothed by.
    core_of_any: float = 0.4
    core_of_stars: float = 0.87
    # The local contrast, in σ, that shows a star.
    point_contrast: float = 1
    resolved_contrast: float = 3
    # The share of σ that still damps each of those.
    point_noise: float = 0.02
    resolved_noise: float = 0.25
    last_noise: float = 1.3  # the σ to overcome, to get sharper than the rest of the image
    cost: float = 0.25  # σ: what a star must take off the misfit, beyond what wider light would
    # The spectrum's misfit, and the image's skew: of what is surely no star field, and of what is.
    misfit_of_others: float = 0.15
    misfit_of_stars: float = 0.09
    skew_of_others: float = 0.2
    skew_of_stars: float = 0.5
    # The finest width, in widths of the PSF: of what has no points, and of a mixture that has.
    width_of_others: float = 0.56
    width_of_mixtures: float = 0.46
    starriness_of_mixtures: float = 0.42


FITTED = Constants()

# The ratio of two bands' amplitudes, over a star's: of what is surely no star, and of what is.
CONCENTRATED_ALONE, CONCENTRATED_IN_CROWD = (0.82, 0.95), (0.55, 0.8)
CROWDED = (0.3, 0.7)  # the share of the pixels with contrast: in a sparse field, and in a crowd
