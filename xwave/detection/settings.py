"""Every threshold of the detector, in the order of its stages. A dict has one for each rank.

The units are: *σ*, of the noise; *widths*, a Gaussian's own σ; *sizes*, the width of a matching
source once a filter has smoothed it; *k*, the user's threshold; and *px*. Other numbers are ratios.

Those marked *fitted* come from `benchmarks/fit_constants.py`. A *guard* is there to stop the fault
that it names, and was set by eye on the benchmarks' frames. The rest follow from their reason.

Compiled code takes these as constants. After a change, `make` drops its cache.
"""

import numpy as np

# The search.
SCALES, MAX_SCALES = {2: 5, 3: 3}, {2: 7, 3: 5}  # in a cube the halo soon outweighs the chunk
MAX_APERTURE = {2: 256, 3: 32}  # px
CELL_SAMPLES = {2: 2**22, 3: 2**23}  # seeds are sought, and the clutter measured, in such cells
TILE = {2: 2100, 3: 260}  # px: larger blocks are cut, to bound the memory
STAMP_REACH, LEAST_STAMP_REACH = 3.3, {2: 16, 3: 20}  # sizes of the coarsest filter; and px

# Cleaning.
SPIKE = 4.5  # σ above the sky: noise puts 3 pixels in a million so high
SPIKE_HINT = 3.0  # σ above the neighbours, for a closer look
SPIKE_ON_FLANK = 0.4  # of its neighbours' range, by which a pixel must differ from their mean
SPIKE_SPILL = 0.095  # of its peak: half of what a star of FWHM 1.3 px puts in each neighbour
WIDEST_MASK, WIDEST_ZEROS = 24, 16  # px: of a masked core, and of one that was set to 0
RMS_FILL_STEPS = 4  # B3 steps, which reach 30 px into a gap of the noise map
FAR_FROM_ZERO = 20  # σ: the light round zeros that are taken for a mask

# The filters, and the ring on which a peak's sky is sampled.
RING_INNER, RING_OUTER = 2.7, 5.3  # sizes; fitted
SHELL_OUTER = 1.35  # inner radii: in a cube, a shell holds as many samples much closer in
RING_CIRCLES = (5, 7, 8)  # samples on half of each circle
FEWEST_ON_RING = 8  # valid samples
DIRECTIONS = 16  # of the lines through a peak
PSF_FILTER = 3  # widths: the radius of a given PSF, as a filter
GAP_REACH = 12  # px: a masked core up to this wide is crossed

# Clutter: the noise that each filter shows on the image itself.
CLUTTER_SAMPLES, FEWEST_CLUTTER_SAMPLES = 10_000, 50
WIDEST_STRIDE = 33  # px between them
CALM_SHARE = 0.5  # of the samples count: those on the flattest sky
SKY_RANGES = np.geomspace(2, 2e4, 49)  # σ: between two of these, skies are equally flat
CLUTTER_TAIL = np.array([0.05, 0.25])  # the quantiles that give its σ
CLUTTER_BY_CHANCE = 0.05  # of the noise, by which the clutter may seem to exceed it
LEAST_FINEST_FACTOR = 0.25  # the fit of smoothed noise says little of its finest differences

# Seeds.
FINEST_PENALTY = 0.08  # k, added for the finest filter, which makes the most trials; fitted
PENALTY_DECAY = 0.4  # for the next filter, after which it is 0
HINT = 0.6  # k above two samples in line, for a peak to be looked at; fitted
LIKELY = 0.8  # k above half its ring, for that to be sorted
ROUNDING = 8  # times the data type's precision: no source is fainter, even without noise
SKY_VARIATION = 1.7  # times the noise, that a ring's σ may reach by chance; guard: texture
OWN_NOISE = 0.8  # of the map at a peak, that counts at least, where the peak itself raises the map
OWN_COUNTS = 1.15  # the most that a source's own counts raise their background's map
DIP = 3.5  # σ, or half its height, that must part a peak from any higher one; fitted
LEAST_DIP = 0.12  # of its height; guard: ripples on a bright galaxy
POINTED = 0.2  # of its height, that a peak on a slope must fall close by; guard: spikes
POINTED_STEP = 1.5  # sizes: how close
ABOVE_RIDGE = 0.75  # k, that it must stand above any ridge through it; guard: bad columns
NARROW_SUMMIT = 12  # samples: so few may hang together by their corners
STRIP_REACH = 20  # px along each line through a peak
NOISY_STRIP = 1.7  # times the noise, that the pixels on a line may show by chance; guard: rims
ABOVE_STRIP = 1.15  # the factor on a noisier line's noise that a peak must stand out of; guard
CALM_VOTES = -12  # of the 16 squares round a peak: so calm a place lies on no noisy line

# A sky that curves, as on a ridge.
CURVE_EXPLAINS = 0.5  # of the ring's σ, that a quadratic may leave
RIDGE = 0.35  # its curvature along the ridge, over that across it; a source's own light has more
HIGH_RIDGE = 2  # σ above the ring's median: a lower one biases a fit less than a curve scatters it
LOW_RIDGE = 0.01  # of a peak: a long source's own light may give the ring so much
EVEN_RIDGE, RIDGE_VARIES = 3.5, 0.2  # σ, and of its height: what a straight one may vary along it
WIDE_RING = 8  # px: within a smaller one, a few crowded stars may pass for a ridge
RIDGE_SHARE = (
    0.3  # of a peak: a straight ridge that is so high is its sky, whatever the ring's curve
)
CURVE_NOISE = 1.2  # the factor on the noise, of extrapolating it to the peak

# A seed's first Gaussian.
GUESS_TRUST = 10  # σ: at this height, its curvature counts as much as the filter's own
GUESS_CURVATURES = (0.1, 0.85)  # over the filter's: a source 3 times as wide, and nearly a point
FLAT_CURVATURE = 0.2  # the same, of a source twice as wide; guard: defocused stars
LEAST_SHARE = 0.02  # of the peak, whose logarithm is taken
LEAST_VARIANCE = 0.2  # px²
MOST_SMOOTHED_RHO, MOST_GUESSED_RHO = 0.8, 0.85

# Merging the seeds of all the filters.
UNDER, FELT = 2.0, 3.5  # sizes: what lies under a seed, and what may add to its height
MATCHING = 0.45  # of its best significance, that a source keeps under a filter of its size; guard
NEXT_FILTERS = 2  # the rings of any wider filter show curves that do not matter to a seed
OWN_SOURCE = 0.3  # of a peak, that known sources must leave for it to be another; guard: wings

# Stars on a glow.
COARSEST_STAR_FILTER = 4  # which suits a star of σ = 3 px
STAR_OVER_FILTER = 1.5  # the filter's widths: a guess that is wider may be the glow's own top
CLEAR_ON_GLOW = 2  # k
GLOW_OVER_STAR = 3  # a seed must be so many times as wide to be another source

# Groups, which are fitted together.
NEIGHBOURS = 3  # the others keep their first guess
NEIGHBOUR_REACH = 6  # sizes
TOUCHING, NEAR = 2.5, 3.5  # widths of each: for the flag, and for a joint fit
NEIGHBOUR_LIGHT = 0.02  # of a source's own light in its stamp
SKY_LIKE = 3  # a neighbour so many times as wide is part of the sky
HOSTS, HOST_LIGHT = 2, 0.5  # so many of those, with so much of its peak there, make its sky curved

# The fit.
TAIL = 30.0  # widths²: where a Gaussian is cut, at 3e-7 of its peak
STAMP, STAMP_RIM = 4.0, 2.0  # its radius in widths, and the px added to that
OUTSHONE, LEAST_OUTSHONE = 3, 5.0  # peaks, and σ: under so much of others' light, guesses fail
SHAPE_PRIOR = 1 / 0.5**2  # on log width and ρ. Weak: it keeps a faint source near its guess
PART_PRIOR = 1 / 0.03**2  # firm: part of a blend has the shape of the stars round it
MOST_LOG_CHANGE, MOST_RHO = 1.4, 0.97
LEAST_WIDTH = 0.4  # px: narrower, the samples no longer sum to the flux
MOST_DRIFT, LEAST_DRIFT = 1.5, 2.0  # of the centre: widths, and px
MOST_STEPS, MOST_STAMPS = 40, 4
CONVERGED, CONVERGED_SHARE = 0.3, 1e-5  # a gain in χ²; and as a share of it
FIRST_DAMPING, DAMPING_AFTER_FAILURE = 1e-3, 0.05
SETTLED_GROWTH = 0.2  # in log width: more calls for a new stamp
SETTLED_SNR, SETTLED_CHANGE = 30, 0.03  # and so does a change above the first / S/N and the second
TWIN = 0.5  # in log width: two so alike, and within a width of each other, are one
OWN_PHOTONS = 5.0  # times the background's counts, from which a peak is fitted by its likelihood
MISFIT_NOISE = 4  # variances, that a sample's residual may have before it counts as misfit
CONFIRMED = 0.6  # k, in the fit; fitted

# The fit of a given PSF.
POINT_ALIKE = 0.12  # in log width: a PSF is seldom known better
MORE_THAN_POINT = 1.25  # times its flux: a curve of growth that clearly shows more is a galaxy's
POINT_STEPS, POINT_STEP = 3, 0.5  # and px, the most that one may move a source

# Blends of like stars.
CROWD_REACH = 48  # px
CROWD_STARS, CROWD_RADIUS = 8, 30  # so many within so many widths: one in 12 then has a companion
CROWD_QUANTILE = 1 / 3  # of the widths: that of the stars, which blends do not raise
ALIKE_IN_CROWD = 0.15  # in log width
LONG, LONG_BY_CHANCE = 0.15, 1.5  # log(a / b); and that times the significance
PARTS_APART = 1.6  # widths
FAINTEST_PART, PART_IN_ERRORS = 0.15, 3  # of the brightest part's flux; and errors of its own
WIDEST_BLEND = (2, 16)  # widths²: the variances of the stars in it, across and along
LEAST_SPREAD = 0.05  # widths², in the first guess
PAIR_GAIN, TRIPLE_GAIN = -4, 12  # in χ², over fewer parts: in a crowd a pair is the likelier
TRIPLE_SPREAD = 1.5  # widths²

# The halos of bright stars. All are guards, against diffraction patterns.
HALO_SOURCE = 50  # σ
PATTERNED, SPECKLED = 8, 200  # ratios of fluxes, from which a pattern shows, and speckles do
SPIKE_LIGHT = 4  # the most that spikes have, in the star's flux / 2πr²
WIDEST_BEAD = 4  # px: a wider seed is probed as one of this width
BEAD_ALIKE, BEAD_MIRRORED = 0.25, 0.4  # of a seed's height, at other places and at its opposite
BEAD_UNLIKE, NEXT_BEAD = 3, 5.2  # what is so much higher, or so many steps away, is not the next
SYMMETRIC = 0.35  # the rank correlation of its surroundings with those opposite
OFF_STAR = 0.8  # of a seed's distance: places nearer the star do not count
OFF_BEAD, FEWEST_PLACES_OFF_BEAD = 2.5, 6  # widths
BEAD_NOISE = 0.7  # σ
BEAD_STEP, LONGEST_BEAD_STEP = 1.5, 0.05  # along a spike: widths; and of the way to the star
SPECKLE_ERRORS, SPECKLE_AXES = 1.6, 1.4  # where errors are raised so much, a source so long
ABOVE_SPECKLES = 3  # must have a flux of so many errors

# A source's core.
CORE, TOP = 3.0, 1.5  # widths: for edges and gaps; and for its peak
FLAT_TOP = 0.03  # of its height: within this of the highest sample
FLAT_SAMPLES, FLAT_EXCESS = 4.5, 3  # samples, and times as many as a Gaussian has so high
FLAT_HEIGHT = 20  # σ: lower, noise would make any top look flat or hide one
POOR_FIT = 0.15  # of a source, what its Gaussian may miss

# Errors from the sky round a source.
CORRELATED = 1.1  # a filter's noise over that of white noise, from which they are measured
SCATTER_PLACES, FEWEST_SCATTER_PLACES = 24, 6
SCATTER_STAMP, SCATTER_RING = 5.2, 9.5  # widths
SCATTER_LOUD = 10  # σ of known sources, that spoil a place
SCATTER_TRUST = (0.75, 0.9)  # of so few places over the noise model: for the flux, and the centre

# Curves of growth.
RADII = 2.5 * 1.3 ** np.arange(24)  # widths, where the shells end
BRIGHT = 15  # σ: from here on, wings are measured at the fit's slightest hint
WINGS_HINT, WINGED = 1, 3  # σ
FLAT_TOPPED = -6  # σ of wings: so far fewer than a Gaussian has, as of a defocused star
WIDE_TOP = 4  # px: from this width, it needs only `WINGED` σ of the clutter; guard
ENVELOPE_REACH = 2  # sizes of the widest filter that showed a source, to which it is followed
NUCLEUS = 2  # a fit so many times narrower than its seed has settled on a nucleus
FEWEST_SHELLS = 3  # beyond the core
SHELL_OTHERS = (3, 0.2, 1e-4)  # their light spoils a sample from: σ, own light there, own peak
MIDDLE_ERROR, QUADRANT_RANGE = 1.09, 3.8  # of the middle two of 4 means; their range in that error
RISING, LEAST_RISE = 2, 2e-3  # errors, and of the flux: a shell's gain that counts
LEVELLING = 0.7  # of the gain before
LOPSIDED, STEEPENS = 4, 4  # errors
UNFINISHED = 0.1  # of the flux, extrapolated beyond the reach

# The tail beyond the shells.
SERSIC_POWERS = (0.001, 0.25, 0.5, 1, 1.5)  # 1 over the index
STEEPEST_SLOPE, SLOPE_STEP = 12, 1.09  # of log brightness by log radius, at the core's rim
SEEING_CORES = (0.7, 1.2, 2)  # widths
CORE_MISMATCH, SHELL_MISMATCH = 0.3, 0.03  # of its light, by which it may differ from any profile
OUTER_SHELLS = 6  # further in, that doubles with each
USUAL_TAIL = 0.2  # of what the shells hold: much more is unlikely
TAIL_ERROR = 0.05  # of the flux that is extrapolated

# Sizes.
MOST_OUTER_WINGS = 0.5  # of a Gaussian's flux: any more of its wings lie within it
MOUND_TOP = 4  # px: a narrower source is a star on a mound, and not its top
MOUND_EXCEPTIONS = 0.2  # of the directions, in which the ground need not fall
MOUND_SHOULDER, WIDE_MOUND = 1 / 3, 0.1  # so far towards the reach, it has so much of its height
MOUND_LIGHT = 0.25  # of the source's flux
HIGH_MOUND, MOUND_SHARE = 5, 0.05  # σ; and of the source's peak
LARGE = 0.1  # of the wings' reach: about the coarsest filter's width
TOO_LARGE = 0.25  # of that reach: with such a half-light radius, a disc has a tenth beyond it
HOST_OVER_GUEST = 1.5  # the least ratio of their half-light radii

# Apertures.
SKY_RING_START, SKY_RING_RATIO = 6, 1.5  # widths at least; and its outer radius over its inner

# The wings that an image's stars share.
STAR_QUANTILE, STAR_ALIKE = 0.35, 0.2  # of the widths; and in log width
SIZE_BY_CHANCE = 3  # in log width, times the significance
FEWEST_STARS, CLEAR_STAR = 5, 40  # so many of such significance show the wings well
LEAST_WINGS, GALAXY_WINGS = 0.01, 0.7  # of the core's flux: with more, like sources are no stars
PIXEL_PHASE = 0.003  # of the wings, what a star's place in its pixel changes
SPREAD_BY_CHANCE = 1.5  # of the stars' own errors
WINGLESS = 3.5  # σ below the wings that a star would show
MOST_EXTRA_SCATTER = 0.4  # a Gaussian's flux varies more by its wings' share, up to this
GROWTH_DIFFERS, GROWTH_AS_GOOD = 4, 1.2  # errors; and a ratio of errors

# Wide rows on a texture. A guard, against blobs that outrank the spots in a tissue.
SIZES_AN_OCTAVE, FEWEST_OF_A_SIZE = 2, 8

# Rows that are sharper than the stars.
NARROWEST_STAR = 0.55  # px: a FWHM of 1.3
ROUND_STAR = 1.5  # a / b
STAR_RANGE = 1.2  # of the widths of like stars
SIZEABLE, FEWEST_ALIKE = 0.25, 2  # of the largest set of like sources; and in number
STARS_IN_OCTAVE = 0.5  # of the sources up to twice as wide: galaxies of one width are fewer
SHARP_OVER_STARS = 3  # so many times as many sharp and round rows are the stars themselves
STAR_CELL, FEWEST_IN_CELL = 1024, 30  # px; and the bright rows for a cell to have its own width
SHARPER, SHARP_BY_CHANCE = 0.35, 2  # in log width; and that times the significance
SHARP = 0.9  # px: cosmic rays spread no farther
