"""Noise as detectors and pipelines leave it."""

import numpy as np
import pytest
from helpers import best_blur, clouds, gained, image
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.distance import cdist

import xwave

SHAPE = (256, 256)
Y, X = np.indices(SHAPE)
GLOWS = sum(
    peak * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * width**2))
    for peak, x, y, width in ((0.5, 60, 90, 12), (0.3, 190, 160, 25), (1, 110, 210, 7))
)
STARS = np.array([(y, x) for y in (35, 100, 165, 225) for x in (45, 130, 210)])


def stars(flux, width=1.6):
    points = np.zeros(SHAPE)
    points[tuple(STARS.T)] = flux
    return ndimage.gaussian_filter(points, width)


def amplified(rng, photons):
    """By an electron-multiplying CCD, which has a bias and read noise."""
    return np.rint(400 + rng.gamma(rng.poisson(photons), 50) + rng.normal(0, 8, SHAPE))


def with_bad_pixels(rng, frame, sigma):
    bad = rng.random(SHAPE) < 0.004
    return frame + bad * sigma * rng.choice([-1, 1], SHAPE) * rng.uniform(10, 60, SHAPE), bad


# Each gives the truth and the frame.
FRAMES = {
    "white": lambda rng: (t := 5 * GLOWS, t + rng.normal(size=SHAPE)),
    "counts": lambda rng: (t := 0.15 + GLOWS, rng.poisson(t)),
    "many photons": lambda rng: (t := 30 + 3000 * GLOWS, rng.poisson(t)),
    "amplified": lambda rng: (400 + 50 * (t := 0.1 + 3 * GLOWS), amplified(rng, t)),
    "quantised": lambda rng: (t := 30 + 20 * GLOWS, np.rint(t + rng.normal(0, 0.35, SHAPE))),
    "hot pixels": lambda rng: (
        t := 30 * clouds(SHAPE, 5),
        with_bad_pixels(rng, t + rng.normal(0, 3, SHAPE), 3)[0],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FRAMES)
def test_the_default_is_as_good_as_the_best_blur(rng, kind):
    truth, frame = FRAMES[kind](rng)
    assert gained(truth, frame, image(frame).wavelet.denoise()) > best_blur(truth, frame) - 1


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("unit", [1 / 255, -3.7, 1e-20, 1e20])
def test_units_are_invisible(rng, kind, unit):
    frame = FRAMES[kind](rng)[1].astype("f4")
    plain, scaled = (image(frame * np.float32(u)).wavelet.denoise() / u for u in (1, unit))
    assert_allclose(scaled, plain, atol=2e-3 * np.std(frame - plain).item())
    plain, scaled = (image(frame * np.float32(u)).wavelet.atrous(3) for u in (1, unit))
    assert (scaled.wavelet.support() != plain.wavelet.support()).mean() < 1e-4


@pytest.mark.parametrize("name", ["BPAE_B", "BPAE_G", "mice"])
def test_confocal_frames_against_the_mean_of_fifty(real, name):
    frame, truth = (
        xwave.open_dataarray(real(f"fmd_{name}_{kind}.tif")).squeeze().to_numpy().astype(float)
        for kind in ("raw", "mean")
    )
    assert gained(truth, frame, image(frame).wavelet.denoise()) > best_blur(truth, frame) - 0.1


STAR_FIELDS = {
    "cut off at zero": lambda rng: (stars(200) + rng.normal(size=SHAPE)).clip(0),
    "amplified": lambda rng: amplified(rng, 0.05 + stars(100)),
    "counts a second": lambda rng: rng.poisson(0.1 + stars(60)) / 170,
    "counts over an exposure map": lambda rng: rng.poisson(0.1 + stars(60)) / (200 + X / 4),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", STAR_FIELDS)
def test_skewed_noise_gives_no_rows(rng, kind):
    rows = image(STAR_FIELDS[kind](rng)).wavelet.detect()
    near = cdist(STARS, rows[["y", "x"]].to_numpy(float)) < 3
    assert near.any(axis=1).all()
    assert (~near.any(axis=0)).sum() <= 3


def test_a_gain_alone_is_used_for_few_counts(rng):
    truth, frame = (3.7 * each for each in FRAMES["counts"](rng))
    alone, stated, wrong = (
        gained(truth, frame, image(frame).wavelet.denoise(**options))
        for options in ({"gain": 3.7}, {"gain": 3.7, "noise": "poisson"}, {"gain": 0.037})
    )
    assert alone > stated - 1
    assert wrong != alone


def test_hot_and_cold_pixels_are_shown_and_removed(rng):
    truth = 30 * clouds(SHAPE, 5)
    frame, bad = with_bad_pixels(rng, truth + rng.normal(0, 3, SHAPE), 3)
    found = image(frame).wavelet.measure_noise()
    assert found.outliers.to_numpy()[bad].mean() > 0.98
    assert found.outliers.to_numpy()[~bad].sum() < 0.1 * bad.sum()
    for sigma in (None, found):
        left = np.abs(image(frame).wavelet.denoise(sigma=sigma) - truth).to_numpy()[bad] > 15
        assert left.mean() < 0.02


@pytest.mark.parametrize("width", [0.35, 0.5, 0.7])
def test_undersampled_stars_are_kept(rng, width):
    y, x, flux = *rng.uniform(5, 250, (2, 150, 1, 1)), rng.uniform(30, 600, (150, 1, 1))
    shapes = np.exp(-((Y - y) ** 2 + (X - x) ** 2) / (2 * width**2))
    truth = (flux * shapes / shapes.sum((1, 2), keepdims=True)).sum(0)
    clean = image(truth + 2 * GLOWS + rng.normal(size=SHAPE)).wavelet.denoise() - 2 * GLOWS
    assert_allclose(clean.to_numpy()[truth > 20], truth[truth > 20], atol=5)


@pytest.mark.parametrize("angle", [0.5, 3])
def test_a_rotated_frame_has_no_bands_of_grain(rng, angle):
    scene = 4 * clouds((420, 420), 16)
    truth, frame = (
        ndimage.rotate(each, angle, order=1, reshape=False)[20:-20, 20:-20]
        for each in (scene, scene + rng.normal(0, 3, scene.shape))
    )
    clean = image(frame).wavelet.denoise().to_numpy()
    assert gained(truth, frame, clean) > best_blur(truth, frame) - 3
    assert ndimage.uniform_filter((clean - truth) ** 2, 31).max() < 0.15 * np.var(frame - truth)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("factor", [1.25, 2, 4])
def test_an_enlarged_frame(rng, factor, order):
    truth = 3 * np.kron(GLOWS, np.ones((2, 2)))
    frame = truth + ndimage.zoom(rng.normal(size=truth.shape), factor, order=order)[:512, :512]
    assert gained(truth, frame, image(frame).wavelet.denoise()) > 3


def test_hidden_noise_is_shown_and_said(rng):
    crowd = ndimage.gaussian_filter((rng.random(SHAPE) < 0.25) * rng.random(SHAPE) ** -0.4, 1.5)
    frame = image(crowd / crowd.std() + rng.normal(0, 0.03, SHAPE))
    with pytest.warns(UserWarning, match="no place shows the noise alone.*sigma="):
        frame.wavelet.denoise()
    uncertain = frame.wavelet.measure_noise().uncertain
    masks = dict(zip(uncertain.flag_meanings.split(), uncertain.flag_masks))
    assert (uncertain == masks["hidden"]).all()


def test_lone_pixels_with_nothing_else_are_kept_with_a_warning(rng):
    frame = image(stars(50, 0) + rng.normal(size=SHAPE))
    with pytest.warns(UserWarning, match="hot ones or stars.*mask"):
        clean = frame.wavelet.denoise()
    assert (clean.to_numpy()[tuple(STARS.T)] > 40).all()
