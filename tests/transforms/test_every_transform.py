"""What holds for every transform, through the code that they share."""

import numpy as np
import pytest
import xarray as xr
from helpers import moffat, planes_of, snr
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.denoising.methods import METHODS

TRANSFORMS = {
    "atrous": lambda a: a.wavelet.atrous(3, kernel=[1, 2, 1], boundary={"x": "wrap"}),
    "fourier": lambda a: a.wavelet.fourier(3),
    "energy": lambda a: a.wavelet.fourier(2, wavelet="energy", psf=moffat(12)),
    "pyramid": lambda a: a.wavelet.pyramid(3),
    "energy_pyramid": lambda a: a.wavelet.pyramid(2, wavelet="energy"),
    "dwt": lambda a: a.wavelet.dwt(3, wavelet="sym4"),
    "lifting": lambda a: a.wavelet.lifting(3, scheme="cdf97"),
}
pytestmark = pytest.mark.parametrize("name", TRANSFORMS)


@pytest.fixture(scope="module")
def sky():
    """Two bands, not in front, with a gap and every kind of coordinate."""
    sky = xwave.datasets.sky((75, 100), noise=3, seed=2).compute().astype("f8").drop_attrs()
    sky = xr.concat([sky, sky], "filter").transpose("y", "filter", "x")
    sky["image"][30:36, :, 40:50] = np.nan
    sky["image"].attrs["units"] = "Jy"
    area = (("y", "x"), np.arange(7500.0).reshape(75, 100))
    return sky.assign_coords(filter=["g", "r"], x=np.arange(100) / 4, area=area, epoch=2000)


def test_saved_and_reopened(sky, tmp_path, name):
    xwave.save(TRANSFORMS[name](sky.image.chunk(x=40)), tmp_path / "planes.zarr")
    planes = xwave.open_transform(tmp_path / "planes.zarr")
    back = planes.wavelet.reconstruct()
    assert (back.name, back.attrs, back.chunks is None) == ("image", {"units": "Jy"}, False)
    xr.testing.assert_allclose(back, sky.image, atol=0.05)
    assert planes.wavelet.plot().axes


@pytest.mark.parametrize("method", METHODS)
def test_filters_clean_lazily(sky, no_compute, name, method):
    planes = TRANSFORMS[name](sky.image)
    filtered = planes.wavelet.filter(method, iterations=1)
    assert type(filtered) is type(planes)
    assert filtered.attrs == planes.attrs
    clean = filtered.wavelet.reconstruct()
    assert_array_equal(clean.isnull(), sky.image.isnull())
    assert snr(sky.truth, clean) > snr(sky.truth, sky.image) + 2
    with no_compute():
        lazy = (
            TRANSFORMS[name](sky.image.chunk(x=60))
            .wavelet.filter(method, iterations=1)
            .wavelet.reconstruct()
        )
    assert snr(clean, lazy) > 55


def test_weights_and_selections_add_up(sky, name):
    planes = TRANSFORMS[name](sky.image)
    if isinstance(planes, xr.Dataset):
        first, others = planes.isel(scale=0), planes.isel(scale=slice(1, None))
    else:
        first = planes.drop_nodes([n for n in planes.children if n not in ("scale_1", "smooth")])
        others = planes.drop_nodes("scale_1")
    parts = first.wavelet.reconstruct(smooth=False, weights=[3]) / 3 + others.wavelet.reconstruct()
    assert_allclose(parts, planes.wavelet.reconstruct(), atol=1e-9)
    assert others.wavelet.filter("local_wiener").wavelet.reconstruct().notnull().any()
    assert_allclose(
        planes.sel(filter="r").wavelet.reconstruct(), planes.wavelet.reconstruct()[:, 1], atol=1e-9
    )


def test_support_follows_a_noise_map(rng, name):
    sigma = xr.DataArray(np.geomspace(1, 5, 300), dims="x")
    noise = xr.DataArray(rng.normal(size=(300, 300)), dims=["y", "x"]) * sigma
    support = TRANSFORMS[name](noise.chunk(200)).wavelet.support(sigma=sigma, k=2)
    finest = support[0] if isinstance(support, xr.DataArray) else planes_of(support)[0]
    assert finest.dtype == bool
    assert float(finest.mean()) == pytest.approx(0.0455, rel=0.15)


def test_on_worker_processes(sky, shared_cluster, name):
    def work(image):
        return TRANSFORMS[name](image).wavelet.filter("soft").wavelet.reconstruct()

    remote = work(sky.image.chunk(x=60)).compute(scheduler=shared_cluster)
    assert_allclose(remote, work(sky.image), atol=0.05)
