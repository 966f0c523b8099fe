"""Sources among others: blends, the glare of bright stars, and errors under confusion."""

import numpy as np
import pandas as pd
import pytest
from helpers import image
from numpy.testing import assert_array_equal
from scipy import ndimage, optimize, spatial

from xwave.detection.finding.bank import RING, SWAPS


def spots(shape, at, width, peaks=1.0):
    across, down = (
        np.exp(-(((np.arange(size) - at[:, [i]]) / width) ** 2) / 2)
        for i, size in enumerate(shape[::-1])
    )
    return (down.T * peaks) @ across


def noise(rng, shape, correlation=0):
    values = ndimage.gaussian_filter(rng.normal(size=shape), correlation)
    return values / values.std()


def detect(values, chunks=None, **options):
    return image(values.astype("f4"), chunks).wavelet.detect(**options)


def paired(rows, at):
    """The rows that are within 1.5 pixels of a place each, and those places."""
    distances = spatial.distance.cdist(rows[["x", "y"]], at)
    i, j = optimize.linear_sum_assignment(np.minimum(distances, 1.5))
    close = distances[i, j] < 1.5
    return rows.iloc[i[close]], at[j[close]]


def spread(values):
    return np.ptp(np.percentile(values, [16, 84])) / 2


def diffracted(pupil):
    """A star at (128, 128) through a pupil of radius 1, in a band a fifth wide."""
    y, x = np.meshgrid(*[6 * np.fft.fftfreq(512)] * 2, indexing="ij")
    light = sum(np.abs(np.fft.fft2(pupil(x * k, y * k))) ** 2 for k in (0.9, 0.95, 1, 1.05, 1.1))
    return np.fft.fftshift(light / light.max())[128:384, 128:384]


def edge(distance):
    return np.clip(0.5 + 85 * distance, 0, 1)


def disc(x, y):
    return edge(1 - np.hypot(x, y))


def with_spider(x, y):
    vanes = edge(np.abs(0.8 * x + 0.6 * y) - 0.02) * edge(np.abs(0.8 * y - 0.6 * x) - 0.02)
    return disc(x, y) * edge(np.hypot(x, y) - 0.33) * vanes


def hexagon(x, y):
    turns = 0.2 + np.pi / 3 * np.arange(3)
    return np.prod([edge(0.9 - np.abs(x * np.cos(t) + y * np.sin(t))) for t in turns], axis=0)


@pytest.mark.parametrize("pupil", [disc, with_spider, hexagon])
def test_rings_and_spikes_get_no_rows_but_stars_among_them_do(rng, pupil):
    others = np.array([[188.0, 120], [110, 52], [70, 186]])
    light = 1e5 * diffracted(pupil) + spots((256, 256), others, 1.3, 60)
    rows = detect(np.minimum(light, 5e4) + noise(rng, light.shape))
    assert len(paired(rows, np.r_[others, [[128, 128]]])[0]) == 4
    assert len(rows) <= 6


def test_two_lobes_either_side_of_a_core_are_no_spike(rng):
    at = np.array([[64.0, 64], [88, 71], [40, 57]])
    rows = detect(spots((128, 128), at, 1.5, [2e4, 40, 40]) + noise(rng, (128, 128)))
    assert len(paired(rows, at)[0]) == 3


def test_stars_on_a_lattice_are_no_pattern_of_the_bright_ones_among_them(rng):
    at = 20.0 + 32 * np.mgrid[:6, :6].reshape(2, -1).T
    light = spots((220, 220), at, 2, 30) + spots((220, 220), at[::2] + 16, 2, 2e4)
    assert len(paired(detect(light + noise(rng, light.shape)), at)[0]) == len(at)


@pytest.mark.parametrize("kind", ["auto", "poisson"])
def test_dense_spots(rng, kind):
    at = rng.uniform(4, 252, (800, 2))
    rows = detect(rng.poisson(20 + spots((256, 256), at, 1.3, 100)), noise=kind)
    found, _ = paired(rows, at)
    assert len(found) > 0.8 * len(at)
    assert len(rows) - len(found) < 0.05 * len(rows)
    assert found.flux.median() == pytest.approx(100 * 2 * np.pi * 1.3**2, rel=0.05)


def test_in_a_crowd_a_close_pair_is_two_rows_and_a_galaxy_one(rng):
    lattice = 10.0 + 12 * np.mgrid[:9, :9].reshape(2, -1).T
    pair, (y, x) = np.array([[32.5, 34], [35.7, 35.5]]), np.ogrid[:116, :116]
    crowd = lattice[spatial.distance.cdist(lattice, [[34, 34], [82, 82]]).min(axis=1) > 13]
    galaxy = ndimage.gaussian_filter(400 * np.exp(-np.hypot(x - 82, 3 * (y - 82)) / 2), 1.5)
    light = spots((116, 116), np.r_[crowd, pair], 1.5, 100) + galaxy
    rows = detect(light + noise(rng, light.shape), k=5.5)
    assert len(rows) == len(crowd) + 3
    halves, _ = paired(rows, pair)
    assert list(halves.flux) == pytest.approx([100 * 2 * np.pi * 1.5**2] * 2, rel=0.05)
    assert (halves["flags"] & 4).all()


def test_parted_blends_and_glare_do_not_depend_on_the_chunks(rng):
    shape, at = (100, 900), rng.uniform((0, 0), (900, 100), (700, 2))
    light = spots(shape, at, 1.3, 10 ** rng.uniform(1, 2.5, len(at))) + noise(rng, shape, 0.7)
    light[:, 310:566] += 3e4 * diffracted(with_spider)[78:178]
    whole, chunked = (image(light.astype("f4"), chunks).wavelet for chunks in (None, (100, 225)))
    rows = whole.detect(scales=3)
    assert rows.id.is_unique
    pd.testing.assert_frame_equal(chunked.detect(scales=3), rows, check_exact=True)
    assert_array_equal(chunked.segment(scales=3), whole.segment(scales=3))


@pytest.mark.parametrize("correlation", [1, 2])
def test_errors_match_the_scatter_in_correlated_noise(rng, correlation):
    at = 20 + 36 * np.mgrid[:16, :16].reshape(2, -1).T + rng.random((256, 2))
    rows, at = paired(
        detect(spots((580, 580), at, 2, 40) + noise(rng, (580, 580), correlation)), at
    )
    assert len(rows) == 256
    assert spread((rows.flux - 40 * 8 * np.pi) / rows.flux_error) == pytest.approx(1, abs=0.2)
    assert spread((rows.x - at[:, 0]) / rows.x_error) == pytest.approx(1, abs=0.2)


def test_a_winged_star_in_correlated_noise_is_one_row(rng):
    y, x = np.ogrid[-30:30, -30:30]
    light = np.tile(300 * (1 + (x * x + y * y) / 16) ** -2.5, (5, 5))
    rows = detect(light + noise(rng, light.shape, 1.5), k=5.5)
    assert len(rows) == 25
    assert rows.flux.median() == pytest.approx(light.sum() / 25, rel=0.05)


def test_unseen_stars_raise_the_errors(rng):
    at, shape = 20 + 36 * np.mgrid[:10, :10].reshape(2, -1).T + 0.3, (364, 364)
    unseen = spots(shape, rng.uniform(0, 364, (12000, 2)), 1.5, 2)
    rows, _ = paired(detect(spots(shape, at, 1.5, 100) + unseen + noise(rng, shape)), at)
    assert spread((rows.flux - 450 * np.pi) / rows.flux_error) == pytest.approx(1, abs=0.3)


def test_the_network_sorts(rng):
    values = rng.integers(0, 2, (RING, 20000))
    expected = np.sort(values, axis=0)
    for pair in SWAPS:
        values[pair] = np.sort(values[pair], axis=0)
    assert_array_equal(values, expected)


def test_a_very_bright_star_costs_no_faint_ones_on_the_clean_sky_round_it(rng):
    at = 20.0 + 30 * np.mgrid[:10, :10].reshape(2, -1).T + rng.uniform(-6, 6, (100, 2))
    at = at[np.hypot(*(at - 155).T) > 30]
    faint = spots((310, 310), at, 1.5, 2.4) + noise(rng, (310, 310))
    star = spots((310, 310), np.array([[155.0, 155]]), 1.5, 1e6)
    assert len(paired(detect(faint + star), at)[0]) >= len(paired(detect(faint), at)[0]) - 3
