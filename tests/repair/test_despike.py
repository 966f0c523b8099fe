import numpy as np
import pytest
from helpers import image
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import xwave


def stars(rng, fwhm, shape=(256, 256)):
    places, width = rng.uniform(0, shape, (100, 2)), fwhm / 2.355
    y, x = (
        np.exp(-(((np.arange(n) - at[:, None]) / width) ** 2) / 2) for n, at in zip(shape, places.T)
    )
    return (y.T * np.geomspace(8, 3000, 100)) @ x


def hits(rng, shape=(256, 256)):
    """Single pixels and tracks, some of them two pixels thick."""
    out = np.zeros(shape)
    for number in range(40):
        way = np.exp(1j * rng.uniform(0, np.pi)) * np.arange(0, [0.5, 3, 12][number % 3], 0.5)
        y, x = np.rint(
            rng.uniform(14, np.subtract(shape, 14))[:, None] + [way.real, way.imag]
        ).astype(int)
        out[y, x] = rng.uniform(20, 200)
        out[y + 1, x] += (number % 4 == 0) * 0.4 * out[y, x]
    return out


@pytest.mark.parametrize("fwhm", [1.8, 2.5, 4])
def test_hits_go_and_stars_stay(rng, fwhm):
    light, added = stars(rng, fwhm), hits(rng)
    clean = light + rng.normal(100, 1, light.shape)
    mended = image(clean + added).wavelet.despike().values
    changed, on_sky = mended != clean + added, (added > 0) & (light < 1)
    assert changed[on_sky].mean() > 0.97
    assert np.median(abs(mended - clean)[on_sky]) < 1.2  # the noise itself is lost
    assert (changed & ~ndimage.maximum_filter(added > 0, 7)).sum() <= 5
    assert_array_equal(image(clean + added).wavelet.despike(mask=True), changed)


def test_cold_pixels_gaps_and_bad_columns(rng):
    values = rng.normal(100, 1, (128, 128))
    values[20, 30], values[21, 31], values[90:95, 9], values[0, 0] = 0, np.nan, np.inf, 500
    values[:, 64] += 20
    mask, mended = (image(values).wavelet.despike(mask=m).values for m in (True, False))
    assert_array_equal(np.argwhere(mask), [(0, 0), (20, 30)])
    assert_allclose(mended[mask], 100, atol=2)
    assert_array_equal(np.isnan(mended), ~np.isfinite(values))


@pytest.mark.parametrize("rate", [0.2, 3, 50])
def test_photons_are_no_spikes(rng, rate):
    counts = rng.poisson(rate, (256, 256))
    counts[100, 100] += 300
    mask = image(counts).wavelet.despike(mask=True)
    assert mask[100, 100]
    assert mask.sum() <= 5


def test_chunks_batches_and_units_on_a_cluster(rng, cluster, no_compute):
    shape = (64, 1100)
    frame = (stars(rng, 3, shape) + hits(rng, shape) + rng.normal(size=shape)).astype("f4")
    with no_compute():
        lazy = image(np.stack([frame, frame * 2.0**-70]), (1, 40, 300)).wavelet.despike()
    assert lazy.chunks == ((1, 1), (40, 24), (300, 300, 300, 200))
    whole = image(frame).wavelet.despike()
    assert_allclose(lazy * np.array([1, 2.0**70])[:, None, None], [whole, whole], atol=1e-3)


def test_a_signal(rng):
    values = np.sin(np.arange(2000) / 30) + rng.normal(0, 0.02, 2000)
    values[[100, 700, 701]] += 3
    assert_array_equal(np.flatnonzero(image(values).wavelet.despike(mask=True)), [100, 700, 701])


def test_a_given_noise(rng):
    values = rng.normal(size=(64, 64))
    values[30, 30] = 20
    assert [int(image(values).wavelet.despike(sigma=s, mask=True).sum()) for s in (1.2, 10)] == [
        1,
        0,
    ]


def test_the_cosmic_ray_of_a_survey_frame(real):
    mask = xwave.open_dataarray(real("decam_z.fits")).wavelet.despike(mask=True).values
    assert mask[190:216, 15:48].sum() > 25
    assert not mask[:35].any()  # the stars
    assert not mask[180:200, 100:135].any()  # the galaxy


@pytest.mark.parametrize("options", [{"k": 0}, {"k": "5"}, {"sigma": "per_scale"}, {"sigma": -1}])
def test_bad_arguments(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        image(np.ones((9, 9))).wavelet.despike(**options)
