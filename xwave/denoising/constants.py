"""The fitted constants of the default denoiser. `benchmarks/fit_constants.py` fits them again."""

from typing import NamedTuple


class Design(NamedTuple):
    order: int  # of the spline; 2 keeps the bands of a cube down to 26
    box: int  # taps along each axis in the mean energy
    kept: float  # τ under a parent that was kept
    dropped: float  # τ under one that was dropped
    wide: int  # boxes along each axis in Ē
    texture: float  # ρ
    bright: float  # E counts in Ē up to this, so that a star is no texture
    levels: int  # beyond these, too little of the noise is left to matter
    # The second stage.
    guided_levels: int
    caution: float  # μ
    smooth_reach: int  # of the binomial filter that gives the guide's smooth part
    trust: float  # how much of its change is taken


# By rank. Fitted for least error on photographs, micrographs, synthetic skies, signals and cubes.
DESIGNS = {
    1: Design(4, 3, 4.3, 7.4, 31, 1.5, 3.5, 10, 3, 1.0, 4, 0.7),
    2: Design(4, 5, 2.29, 3.43, 7, 1.17, 2.46, 6, 1, 1.89, 6, 0.9),
    3: Design(2, 3, 2.5, 4.6, 3, 1.5, 1.7, 3, 1, 1.0, 2, 0.9),
}
