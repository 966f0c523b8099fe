import numpy as np
import pytest
import xarray as xr

import xwave


def test_sky_depends_on_the_seed_alone():
    sky = xwave.datasets.sky((300, 520), chunks=(77, 300), seed=3).compute()
    larger = xwave.datasets.sky(600, chunks=600, seed=3)
    xr.testing.assert_identical(sky, larger.isel(y=slice(300), x=slice(520)).compute())
    assert not sky.truth.equals(xwave.datasets.sky((300, 520), seed=4).truth)


def test_sky_is_truth_plus_noise():
    sky = xwave.datasets.sky(512, noise=2.5).compute()
    assert float((sky.image - sky.truth).std()) == pytest.approx(2.5, rel=0.01)
    assert sky.truth.max() > sky.truth.median() + 20


def test_a_huge_sky_is_lazy(no_compute):
    with no_compute():
        sky = xwave.datasets.sky(200_000, chunks=2048)
    assert sky.image[-5:, -5:].notnull().all()


def test_kinds_of_noise_have_their_level_whatever_the_chunks():
    options = {"noise": 2, "correlation": 1.5, "gain": 0.5, "crowding": 3, "saturation": 200}
    one, other = (xwave.datasets.sky(400, chunks=n, **options).compute() for n in (400, 150))
    assert one.identical(other)
    assert one.image.max() == 200
    scaled = (one.image - one.truth) / np.sqrt(4 + 0.5 * one.truth)
    assert scaled.std() == pytest.approx(1, rel=0.03)
