"""Every threshold of the noise model. A dict has one for each rank of image.

Those marked *fitted* were set from the spread of their measure over photographs, textures and
synthetic skies with known noise; `benchmarks/fit_constants.py` seeks better ones. Those in *errors*
are so many standard errors of their measure. The rest follow from the reason that is given.
"""

import numpy as np

# Cells. One holds enough samples to prove a correlation, and its margin enough to measure a frame.
CELL_SAMPLES = 2**20
CELL_MARGIN = {1: 1024, 2: 64, 3: 16}  # samples
FEWEST_FOR_MODEL = 1024  # samples: fewer show nothing beyond doubt, and are only clipped

# Units.
UNIT_SAMPLES = 2**13
LATTICE_SPAN = 30  # typical differences round the median, within which steps are looked for
LATTICE_FINEST = 1000  # steps to a typical difference: finer ones do not matter
LATTICE_TOLERANCE = 0.05  # steps

# Patches, and blocks of them.
PATCH_SIDE = {1: 16, 2: 4, 3: 4}  # samples
BLOCK_SIDE = {1: 8, 2: 4, 3: 2}  # patches
HIGH_DEGREE = 0.6  # of the highest total degree: above it a coefficient is high
FLAT = 1e-24  # an energy, in typical differences squared, that is only rounding
STEPPED = 0.25  # the share of equal neighbours at which noise is a step of the data or so

# The spectrum.
PATCH_LEVELS = {1: 3, 2: 4, 3: 3}  # sizes of patch, each twice the last
ENOUGH_PATCHES = 2**14  # of a level: their error is then far below MODEL_ERROR
FEWEST_PATCHES = 4  # quiet and independent ones, for a level to count
OVERLAP = 1.5  # along an axis: patches that overlap by half, for one that is independent
QUIET_SHARE = 0.25  # of the patches
MODEL_ERROR = 0.1  # of the logarithm of a variance: how far real noise strays from any model
RIPPLE = 1e-4  # of the largest variance: a smoothing's own ripple must not steer the fit
WIDTHS = np.append(0, np.geomspace(0.25, 6, 48))  # samples: the Gaussians that are tried
WHITE_SHARES = np.array([1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.04, 0.08, 0.14, 0.25])
FIRST_GUESS = 0.15  # the quantile at which a fit from below starts
REWEIGHTINGS = 6  # of a robust fit

# Whether a correlation is the noise's. All are fitted.
EVIDENCE = 40  # χ²: how much better than white noise it must fit
LEAST_WIDTH = 0.4  # samples: a faint texture mimics any narrower
PATCHY = 1.4  # how much more uneven than the finest coefficients the others may be
STRONG = 0.2  # of a pixel's variance: coefficients above it must follow the fit
MISFIT = 0.28  # how far the logarithms of their variances may stray from it
ENLARGED_RISE, ENLARGED_PATCHINESS = 3, 1.2  # within level 2: noise enlarged 4 times has 2.7 and 1
MOST_WHITE_SHARE = {0.5: 0.15, 1: 0.1, 1.5: 0.045, 2: 0.008, 3: 0.002, 6: 0.001}  # by width
FLOOR_WIDTH, FLOOR_SHARE, FLOOR_PATCHINESS = 1.3, 0.005, 1.1  # of a texture over white noise
PLANE_SAMPLES = 2**14  # of the finest plane, for its skew
SKEW, SKEW_BY_CHANCE = 0.04, 2.2  # by its deciles: of sources in confusion; and over √samples
CROWD_SHARE = 0.1  # a larger white share under a crowd is only a lower bound
CROWD_FLOOR = 0.5  # and so is a white floor above this share of the finest variance
# Short of proof, the user is told if the spectrum is this steep in places this even.
SUSPECT_RISE, SUSPECT_PATCHINESS = 3.0, 1.5

# Resampled noise. Linear interpolation, the harshest in use, sets these.
MOIRE, MOST_MOIRE = 1.25, 1.9  # the finest patchiness: least over the next level's; and most
MOIRE_RISES = (2.2, 5)  # from the finest coefficients to the next level's: it gives 3.3
LINEAR_DAMPING = 0.56  # the share of the variance that it leaves in the latter's quiet patches
DAMPED = 1.2  # the least rise from the finest coefficients to the next level's
PLATEAU = 1.6  # the most rise from there to that level's low ones
PLATEAU_SLOPE = 0.35  # and the most of that, as a share of the first rise, in logarithms
PLATEAU_PATCHINESS = 1.3
PLATEAU_IN_ERRORS = 2
DESCRIBED = 2.3  # the rise above which a fitted correlation stays: cubic interpolation gives 2

# The level. A step is one of the B3 smoothing, on the grid of patches.
BINNED_WIDTHS = (0.7, 1.6)  # samples: at each, correlated noise is binned by 2 once more
SOURCE_STEPS = {1: 3, 2: 2, 3: 1}  # for the level that a source stands out from
MAP_STEPS = {1: 4, 2: 3, 3: 1}
MEAN_OVER_GEOMETRIC = 1.2  # of the χ² of a patch's high coefficients
LOUD_LOW, LOUD_HIGH = 2, 8  # local variances: the energies at which a patch has half its weight
LEAST_COVER = 0.1  # the share of valid patches below which a place is not trusted
CALM = (0.3, 0.5)  # the mean weight of a place: from no trust in it to full trust
NOISE_LIKE = (0.7, 0.8, 1.05, 1.3)  # low energy over high: none, full, full and no trust; fitted
QUIET_SHARES = (0.005, 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.35, 0.5, 0.7, 0.9)  # tried in turn
FEWEST_SAMPLES = 150  # of the noise, for a variance
QUIET_TOLERANCE = 0.01  # by which a larger share's variance may exceed a smaller's, beside chance
# How far the σ of the whole frame may lie from that of its quiet patches, as a share.
AGREES_BELOW, AGREES_ABOVE, AGREES_IN_ERRORS, AGREES_IF_CORRELATED = 0.05, 0.005, 1.2, 0.1
FEWEST_TRUSTED = 16  # places, two patches apart
SPREAD_QUANTILES = (0.1, 0.5, 0.98)  # a low, the typical and the highest rms
UNEVEN = 1.4  # the highest rms over the low one that calls for a map; fitted
UNEVEN_BY_OVERLAP = 0.15  # the power of the patches' overlap by which chance raises that

# Photon noise.
DARKEST = 0.01  # the quantile of brightness that groups are counted from
GROUPS_AN_E_FOLD = 6
FEWEST_IN_GROUP = 40  # samples of the noise
FEWEST_GROUPS = 4
GROUP_ERROR = 0.05  # of a group's variance, beside chance
CLEAN = (0.7, 1.5)  # the low energy over the high, in a group that shows noise; fitted
LOUDER = 0.8  # the quantile up to which the louder patches of a group go
MIXING = 1.3  # how much noisier than the quieter they may be; fitted
GROWTH = 1.3  # the least ratio of the highest variance to the lowest; fitted
RISE_IN_ERRORS, MISS = 5, 1.5  # of the gain; and of the typical group from the line
LEAST_FITTED = 0.3  # of the lowest variance: a line's weights are never taken from less
SMOOTHING_CHANCE = 0.4  # pixel σ: three times what noise makes two smoothings differ by
LEAST_PHOTON_VARIANCE = 0.5  # of that of the quietest places

# Raw counts.
MOST_CHI2 = 12  # of four neighbours: a source's edge must not count for more
DISPERSION_TOLERANCE, DISPERSION_IN_ERRORS = 0.08, 4  # of the mean χ² of an octave of counts
FEWEST_LIT = 10  # sets of four neighbours with any counts
RAW_SHARE = 0.8  # of them must lie in octaves that scatter as photons do

# Few photons.
ENOUGH_BLOCKS, FEWEST_BLOCKS = 1024, 8
PHOTON_SKEW, SKEW_IN_ERRORS = 0.2, 4  # that of 25 photons a sample
DARK_SHARE, FEW_PHOTONS = 0.25, 6  # at that quantile: with more, quiet patches are a fair sample
MOST_BLOCKS, ABOVE_LINE = 0.9, 2.2  # that share must lie within this factor; stars lie far above
GROWTH_QUANTILES = (0.3, 0.5, 0.8)  # of brightness: the darker blocks' end, and the brighter's ends
GROWS_WHITE = 2  # the low energy's growth between them, over the high's: stars give 2.5 and more
GAIN_SPREAD = 3  # between the quartiles of the blocks' gains: stars of all fluxes spread more
FLOOR_SAMPLES = 0.05  # the share at the lowest value that shows a cut
AMID_NOISE = 0.2  # the share of varied patches round a flat one that is flat by chance
CLEAN_BLOCK = 1.8  # its low energy over its high: a detector's own smoothing gives up to 1.4
BLOCK_STEP = 0.25  # pixel σ: the unit of brightness for groups of blocks
FEWEST_BLOCKS_IN_GROUP = 3
BLOCK_ERROR = 0.3  # of a block's variance
BRIGHT, FEWEST_BRIGHT = 4, 8  # times the dark variance that a source should have; and its patches
HOLDS = 0.4  # the least share of that which they must show
LEAST_PHOTON = 0.3  # of the typical one, in counts over an exposure map
AMPLIFIED_TAIL = 1.8  # gains: counts of that value have the 5σ tail of an exponential amplifier
GAIN_STEPS = 2  # on the grid of blocks
GAIN_QUANTILES, UNEVEN_GAIN = (0.05, 0.95), 1.3  # the ratio of those that calls for a map

# A sky that was cut off.
CUT_SHARES = (0.05, 0.95)  # of a block's samples: outside these, it says little of the noise
CUT_BLOCKS = 0.1  # the least share of the clean blocks that must lie within them
CUT_TOLERANCE = 0.25  # between the σ that their means give and that of their variances

# Seams. Jumps are of the logarithm of a variance.
MOST_FRAMES = 12  # in a cell
SMALLEST_FRAME, SMALLEST_ISLAND = 128, 1024  # patches: beside a seam, and beyond a gap
SEAM_ANGLES = 72  # in half a turn: a seam across a cell then strays by under a block
SEAM_GROUPS = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98)  # quantiles of brightness
SEAM_GROWTH = 0.5  # from one of those groups to another, for the brightness to be allowed for
LEAST_JUMP_ERROR = 0.05
SEAM_CLIP = {1: np.inf, 2: 2.5, 3: 2.5}  # typical jumps
SEAM_IN_ERRORS = {
    1: 7.0,
    2: 7.0,
    3: 8.0,
}  # noise and sources reach 6 on one of the many lines that are tried
SEAM_BAND = 3  # blocks on either side of a cut, in which the seam is sought
SEAM_TURNS = np.radians(np.arange(-10, 10.1, 0.25))
CONTRAST_STEPS = (2, 3)  # for the noise right beside a seam, and farther off
SLOPE_SHARE = 1.0  # each step doubles what a slope adds
CONTRAST_LENGTH = 6  # patches along a seam, for an independent jump
LEAST_JUMP, JUMP_IN_ERRORS = 0.12, 3.5  # 6% of σ, which costs a denoiser a few tenths of a dB
TRUSTED_FRAME = 0.5  # the share of a frame that must show noise alone, for its edge to be a seam
ALIKE = 1.15  # or else the ratio that its quietest rms, or its width, must exceed
SEAM_WIDTH = 2  # patches on either side that no frame is measured on

# Hot and cold pixels, in σ.
OUTLIER_CANDIDATE = 3.5
STRONG_OUTLIER = 7  # noise never puts a pixel so far out
EXCESS_ERROR, SPILL_ERROR = (
    1.14,
    0.65,
)  # of a pixel less the median of 4; of their mean less one of 8
ROUGHNESS = 1.7  # from the median deviation of the ring's pairs to about a pixel's σ
CALM_RING = 2
TELLING_SHARE = 0.4  # of the strong and pointed peaks must be sharp, in a calm ring
SHARP_RISE = 0.35  # of a peak's height, in its neighbours: a star of FWHM 1.6 px has more
LEAST_OF_STARS = 0.25  # of the typical star's spill: one in the middle of a pixel has the least
LONE_SPILL = 0.02  # of its height: a hot pixel spills up to this, by cross-talk
SPILL_IN_ERRORS = 3
SPILLING_SHARE = 0.25  # of the strong and sharp peaks: more are no accident of a crowded field
OUTNUMBER = 2
RESOLVED_IN_ERRORS = 7  # of a patch's mean, above those round it

LONE_COUNT = 0.6  # steps: the least rms of counts, as in the Anscombe transform

# The background.
SKY_SIZE, SKY_SIZES = 64, (4, 1024)  # samples: by default; and the least and the most
SKY_BINS = (3, 2, 1)  # samples along each axis: about a star's width
SKY_WIDTH = 0.43  # the smoothing's σ, over the size: its turns then pass what a mesh of that does
SKY_PLANE_TURNS, SKY_LEAST_SPREAD = 2, 1.0  # the first turns fit slopes; bins², that damps those
SKY_NEARER = ((2, 2, 2), (2,), (1,))  # by turn and round: steps fewer than the sky's
SKY_TURNS = len(SKY_NEARER)
SKY_SOURCE = 2  # σ, from which a bin is taken to have a source's light
SKY_CLEAR = 1.5  # σ more, from which its neighbours are weighted down no further: to a sixth
LEAST_SKY_NOISE = 1e-3  # of what a turn leaves

# In a given map, an rms marks missing data if it is this large, and so far above the pixel's value.
HUGE_RMS, HUGE_OVER_VALUE = 1e10, 1e6
