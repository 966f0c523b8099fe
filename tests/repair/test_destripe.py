import numpy as np
import pytest
import xarray as xr
from helpers import clouds, image
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.cli import main

SHAPE = (400, 300)


@pytest.fixture
def scene(rng):
    y, x = np.indices(SHAPE)
    star = 1e5 * (1 + ((y - 200) ** 2 + (x - 150) ** 2) / 9) ** -2.5
    return 3 * clouds(SHAPE, 20) + star + rng.normal(size=SHAPE)


def stripes(rng, kind):
    along, each = np.linspace(0, 1, SHAPE[0])[:, None], rng.normal(0, 2, SHAPE[1])
    if kind == "fading":
        return each * np.exp(-along * rng.uniform(0, 3, SHAPE[1]))
    return 0 * along + (10 * (np.arange(SHAPE[1]) % 50 == 0) if kind == "bad columns" else each)


@pytest.mark.parametrize(
    ("kind", "left"), [("dense", 0.06), ("fading", 0.17), ("bad columns", 0.05)]
)
def test_stripes_go(scene, rng, kind, left):
    added = stripes(rng, kind)
    mended = image(scene + added).wavelet.destripe("y")
    assert float((mended - scene).diff("x").std()) < left * np.diff(added).std()
    # The widest of them cannot be told from the scene.
    assert float((mended - scene).std()) < (left + 0.2) * added.std()
    assert_allclose(image((scene + added).T).wavelet.destripe("x").T, mended)


def test_an_image_without_any_stays(scene):
    assert float((image(scene).wavelet.destripe("y") - scene).std()) < 0.02


def test_no_dark_band_through_a_star(scene, rng):
    added = stripes(rng, "dense")
    with_star, without = (
        image(a + added).wavelet.destripe("y") - a for a in (scene, np.minimum(scene, 10))
    )
    assert float(abs(with_star - without)[:, 140:160].mean("y").max()) < 0.3


def test_gaps_chunks_and_units_on_a_cluster(rng, cluster, no_compute):
    noise = rng.normal(size=(1700, 90)).astype("f4")
    data = noise + rng.normal(0, 3, 90).astype("f4")
    data[100:900, 20:30], data[:, 60], data[5, 5] = np.nan, np.nan, np.inf
    with no_compute():
        lazy = image(np.stack([data, data * 2.0**-70]), (1, 600, 50)).wavelet.destripe("y")
    whole = image(data).wavelet.destripe("y")
    assert_allclose(lazy * np.array([1, 2.0**70])[:, None, None], [whole, whole], atol=1e-4)
    assert_array_equal(whole.isnull(), ~np.isfinite(data))
    assert float((whole - noise).std()) < 0.6
    assert float(abs((whole - noise).diff("y")).max()) < 0.3


@pytest.mark.parametrize("value", [0, 5, np.nan])
@pytest.mark.parametrize("shape", [(16, 1), (17, 3), (50, 40)])
def test_blank_and_narrow_images(value, shape):
    assert_allclose(image(np.full(shape, value)).wavelet.destripe("y"), value)


def test_the_rings_of_real_sinograms(real):
    h5py = pytest.importorskip("h5py")
    with h5py.File(real("tooth.h5")) as file:
        data = xr.DataArray(file["exchange/data"][:], dims=["angle", "y", "x"])
    mended = xr.Dataset({"counts": data}).wavelet.destripe("angle").counts
    before, after = (a[..., :100].mean("angle").diff("x", 2).std() for a in (data, mended))
    assert after < 0.05 * before


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((40, 40), {"dim": "t"}, "run along"),
        ((40,), {"dim": "x"}, "across"),
        ((5, 40), {"dim": "y"}, "at least 16"),
        ((40, 40, 40), {"dim": "z", "dims": ["y", "x"]}, "dims must be"),
        ((40, 40), {"dim": "y", "scales": 0}, "scales"),
    ],
)
def test_bad_arguments(shape, options, message):
    with pytest.raises(ValueError, match=message):
        image(np.ones(shape)).wavelet.destripe(**options)


def test_the_command_does_all_three(here, scene, rng, capsys):
    data = scene + stripes(rng, "dense")
    data[50, 50], data[300:305, 40:44] = 1000, np.nan
    np.save("raw.npy", data)
    main(["repair", "raw.npy", "out.zarr", "--despike", "--destripe", "y", "--inpaint", "--plot"])
    mended = xwave.open_dataarray("out.zarr")
    assert_allclose(mended, image(data).wavelet.despike().wavelet.destripe("y").wavelet.inpaint())
    assert np.abs(mended.values - scene)[[50, 302], [50, 42]].max() < 4
    with pytest.raises(SystemExit):
        main(["repair", "raw.npy", "other.zarr"])
    assert "at least one of" in capsys.readouterr().err
