"""Each stage on its own, against closed forms and scipy."""

import numba
import numpy as np
import pytest
from helpers import moffat
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, spatial

from xwave.detection import cleaning, pipeline
from xwave.detection.finding import bank, sky
from xwave.detection.fitting.groups import groups
from xwave.detection.gaussians import CENTRE, FLUX, axes_of, size_of
from xwave.detection.pairs import pairs
from xwave.detection.photometry import cores, growth, tails
from xwave.detection.photometry.apertures import apertures
from xwave.detection.records import (
    Frame,
    ModelledNoise,
    NoiseFactors,
    Region,
    Seeds,
    joined,
    only,
    spread_over,
)
from xwave.detection.search import Search
from xwave.detection.stars import Star, star_at
from xwave.psf import shape

Y, X = np.mgrid[:120, :160]
SEARCH = Search(2, range(1, 5), (4.7,) * 4, hot_pixels=False, trusted=True)
WHITE = NoiseFactors(*np.ones((2, 1, len(SEARCH.filters))))


def gaussian(x, y, flux, a, b=None):
    b = b or a
    return flux / (2 * np.pi * a * b) * np.exp(-(((X - x) / a) ** 2 + ((Y - y) / b) ** 2) / 2)


def frame_of(image):
    """In unit noise."""
    block = image.astype("f4")[None]
    return Frame(block, *(spread_over(np.float32(each), block.shape) for each in (1, 0, 0)))


def fitted(image):
    frame = cleaning.cleaned(frame_of(image), keep_spikes=False)
    box, modelled = (
        np.array([(0, 0, 0), frame.image.shape]),
        ModelledNoise(*WHITE[0], *WHITE[1], 1.0),
    )
    seen = pipeline.sightings(frame, modelled, SEARCH, Region(box))
    seeds = pipeline.merged(seen.seeds, SEARCH, box - [[0], [1]])
    scene = pipeline.scene_of(frame, seeds, WHITE, SEARCH)
    return seeds, scene, pipeline.fitted(scene, seeds, np.arange(len(seeds.at)), SEARCH)


def test_records_are_cut_and_joined_by_row():
    seeds = Seeds.blank(3)._replace(height=np.arange(3.0))
    both = joined([only(seeds, np.array([2])), only(seeds, seeds.height < 2)])
    assert both.height.tolist() == [2, 0, 1]
    assert both.shape.shape == seeds.shape.shape


def test_pairs_are_those_of_a_tree(rng):
    first, second = rng.integers(0, 40, (2, 200, 3))
    expected = np.nonzero(spatial.distance.cdist(first, second) <= 7.5)
    assert_array_equal(pairs(first, second, 7.5), expected)


def test_cleaning_takes_spikes_and_leaves_stars():
    star = gaussian(40, 40, 500, 0.7)
    image = star + 80 * ((X == 100) & (Y == 60)) - 50 * ((X == 20) & (Y == 90))
    assert_allclose(cleaning.cleaned(frame_of(image), False).image[0], star, atol=1e-4)
    assert_allclose(cleaning.cleaned(frame_of(image), True).image[0], image, atol=1e-4)


def test_a_masked_core_is_bridged_and_a_hole_in_the_sky_is_not():
    image = gaussian(40, 40, 1e5, 3)
    image[38:43, 38:43] = image[80:85, 80:85] = np.nan
    bridged = cleaning.bridged(frame_of(image))[0]
    assert bridged[38:43, 38:43].mean() > np.nanmax(image)
    assert np.isnan(bridged[80:85, 80:85]).all()


@pytest.mark.parametrize("psf", [None, moffat()])
def test_each_filter_has_its_stated_noise_and_keeps_flux(psf):
    point = np.zeros((1, 141, 141), "f4")
    point[0, 70, 70] = 1
    filters = bank.filters(range(1, 5), 2, None if psf is None else Star.of(psf))
    assert sum(isinstance(each, bank.PsfFilter) for each in filters) == (psf is not None)
    for own, view in zip(filters, bank.smoothed(point, point, filters)):
        assert np.linalg.norm(view.plane) == pytest.approx(own.norm, rel=1e-4)
        assert view.plane.sum() == pytest.approx(1, rel=1e-4)


def test_the_sky_ignores_a_slope_and_a_neighbour():
    frame = frame_of(0.5 * X + 7 * ((X == 80) & (Y == 60)) + 900 * ((X == 85) & (Y == 62)))
    places, probe = np.array([[0, 60, 80]]), SEARCH.filters[1].probe
    assert sky.contrasts(frame.image, frame.rms, 1.0, places, probe)[0] == pytest.approx(7)


@pytest.mark.parametrize("width", [0.8, 2, 5])
def test_a_source_has_one_seed_whose_guess_is_near_it(width):
    seeds, _, _ = fitted(gaussian(70.3, 50.8, 3000 * width, width))
    assert_allclose(seeds.at + seeds.shape[:, CENTRE], [[0, 50.8, 70.3]], atol=0.1)
    assert size_of(seeds.shape, 2) == pytest.approx(width, rel=0.2)


def test_groups_have_near_neighbours_and_wide_hosts():
    seeds = Seeds.blank(4, 2)._replace(
        at=np.array([[0, 9, 9], [0, 9, 13], [0, 9, 80], [0, 12, 84]])
    )
    seeds.shape[:, FLUX], seeds.shape[3] = 100, [1e5, 0, 0, 2.5, 2.5, 0, 0, 0]
    found = groups(seeds, np.arange(3), SEARCH.filters, 100)
    assert found.members[:, :2].tolist() == [[0, 1], [1, 0], [2, -1]]
    assert found.hosts[:, 0].tolist() == [-1, -1, 3]
    assert found.curved.tolist() == [False, False, True]


def test_the_fit_is_exact_and_has_the_cramer_rao_error():
    _, _, rows = fitted(gaussian(70.3, 50.8, 8000, 3, 2) + 5 + 0.02 * X)
    assert_allclose(rows.at + rows.fit.shape[:, CENTRE], [[0, 50.8, 70.3]], atol=1e-3)
    assert_allclose(np.ravel(axes_of(rows.fit.shape)), [3, 2, 0], atol=2e-3)
    assert rows.fit.shape[0, FLUX] == pytest.approx(8000, rel=1e-3)
    assert rows.fit.centre_error[0, 2] == pytest.approx(np.sqrt(8 * np.pi * 27 * 2) / 8000, rel=0.1)


def test_a_flat_top_has_a_ceiling():
    for top, expected in ((300, 291), (np.inf, np.inf)):
        _, scene, rows = fitted(np.minimum(gaussian(70, 50, 5e4, 2.5), top))
        core = cores.inspect(scene, rows.seed, rows.fit.shape, rows.fit.sky)
        assert core.ceiling == pytest.approx(expected, rel=0.01)


def test_a_curve_of_growth_and_an_aperture_hold_the_wings():
    r = np.hypot(X - 80, Y - 60)
    star = 3000 * (1 + r * r / 9) ** -2.5
    _, scene, rows = fitted(star)
    curves = growth.curves(scene, rows, np.zeros(1), SEARCH.filters, WHITE, SEARCH.wing_reach)
    total = tails.totals(curves, rows.fit.shape, np.zeros(1, bool), 2).flux
    assert rows.fit.shape[0, FLUX] < 0.85 * star.sum()
    assert total == pytest.approx(star.sum(), rel=0.01)
    within = apertures(scene, rows, 6.0, SEARCH.wing_reach)[0]
    assert within == pytest.approx(3000 * 6 * np.pi * (1 - 5**-1.5), rel=0.02)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_star_is_scipy_s_spline_and_its_slopes(rng, ndim):
    psf = ndimage.gaussian_filter(np.pad(rng.random((3,) * ndim), 6), 1)
    star, at = Star.of(psf), np.r_[[0] * (3 - ndim), rng.uniform(-2, 2, ndim)]
    value, *slopes = numba.njit(lambda s, z, y, x: star_at(s, z, y, x))(star.spline, *at)
    places = 7 + at[-ndim:, None] + 1e-5 * np.c_[np.zeros(ndim), np.eye(ndim)]
    expected, *moved = ndimage.map_coordinates(psf, places, mode="grid-constant")
    assert value == pytest.approx(expected)
    assert_allclose(slopes[-ndim:], (moved - expected) / 1e-5, atol=1e-5)


def test_a_psf_s_size_and_separable_parts():
    psf = gaussian(80, 60, 1, 3, 2)[45:76, 65:96]
    assert_allclose(shape.covariance(psf), [[4, 0], [0, 9]], atol=1e-3)
    assert shape.half_light_radius(moffat(60)) == pytest.approx(
        3 * (2 ** (2 / 3) - 1) ** 0.5, rel=0.04
    )
    parts = shape.separable_parts(moffat())
    assert len(parts) < 4
    assert_allclose(sum(np.outer(*part) for part in parts), moffat(), atol=0.02 * moffat().max())
