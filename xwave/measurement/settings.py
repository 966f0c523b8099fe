"""Every threshold of forced photometry. A dict has one for each rank; widths are a Gaussian's σ."""

TILE = {2: 1024, 3: 128}  # px: rows are grouped by these, unless the image has chunks

# A source's profile: its core, and a wider Gaussian for the rest of its flux.
WING_WIDTHS = (2.0, 3.2)  # of the core's: Moffat stars and discs have 2.2 to 3.1
WIDEST_DRAWN = {2: 400, 3: 48}  # px from its centre
SAME_GRID = 0.01  # by which two grids may differ in scale or angle, for shapes to stay as they are

# The fit.
STAMP, STAMP_RIM = 4.0, 2.0  # its radius in widths, and px more: the sky then costs little
WIDEST_STAMP = {2: 100, 3: 24}  # px
NEIGHBOURS, NEIGHBOUR_REACH = 16, 4  # and their widths beyond the stamp
SAME_PLACE = 0.05  # px: rows so close are one source, listed twice
STRAY, STRAY_ROUNDS = 4.0, 3  # σ of the stamp's residual; at 3, photon noise would bias the sky
OUTSKIRTS = 0.03  # of the source's peak: only samples under less of it may be dropped
TIED_SHARE = 1 / 3  # of the samples that have the lowest value: a mean of about one count

# The ring that gives the sky of an aperture, and the noise.
RING_GAP, RING_WIDTHS = 2, 4  # px beyond the widest aperture; and widths at least
RING_THICKNESS, RING_GROWTH = {2: 5, 3: 2}, 0.25  # px; and of its inner radius more
FIRST_SAMPLES = 48  # for the median that clipping starts from
CLIP, CLIPPINGS = 3.0, 3  # σ
CLIPPED_VARIANCE = 0.973  # that a Gaussian keeps
FEWEST_ON_RING = 12
REGION, FEWEST_IN_REGION = 1024, 20  # px; and the rows for it to have a correlation of its own
CORRELATED = 3  # errors, from which a correlation counts
MOST_CORRELATION = 0.95  # between neighbouring samples
