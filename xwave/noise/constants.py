"""What counts as beyond doubt. These were set from the spread of each measure over photographs,
textures and synthetic skies with known noise; `benchmarks/fit_constants.py` seeks better ones.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    # Of correlation.
    evidence: float = 40  # how much better than white noise a colour must fit, in χ²
    least_width: float = 0.4  # in samples; a faint texture mimics any narrower
    patchy: float = 1.4  # how much more uneven than the finest coefficients the others may be
    rough: float = 0.28  # how far the logarithms of their variances may stray from the fit
    skew: float = 0.04  # of the finest plane, by its deciles, beside what chance gives
    # Of variation over the image.
    uneven: float = 1.4  # the highest σ over a low one, beside what chance gives
    textured: float = 1.3  # the energy in low coefficients over that in high ones, in a texture
    sharp: float = 0.7  # and the same among sources that are sharper than the noise
    # Of growth with the signal.
    clean: float = 1.5  # the most energy in a patch's low coefficients, over that in its high ones
    growth: float = 1.3  # the highest variance over the lowest
    mixed: float = 1.3  # how uneven the variance may be among patches of one brightness


FITTED = Constants()

# The largest white share that correlated noise may have, by its width.
WIDTHS = (0.5, 1, 1.5, 2, 3, 6)
WHITE_SHARES = (0.15, 0.1, 0.045, 0.008, 0.002, 0.001)
