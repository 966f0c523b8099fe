"""What the view computes, without a browser."""

import shlex

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import image, sky_header
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.cli import main
from xwave.view.layers import LAYERS, Choice
from xwave.view.scene import Scene


def never():
    return False


def cut(array, box):
    return array[tuple(slice(*own) for own in box)].astype(float)


@pytest.fixture(scope="module")
def mosaic():
    """Five cells of noise in a row, each with its own level."""
    sky = xwave.datasets.sky((200, 20480), chunks=(200, 3000)).image
    values = (sky * (1 + np.arange(20480) // 4096)).compute().astype("f4")
    values[50:60, 12280:12300] = np.nan
    return values.chunk(x=3000)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_view_shows_what_its_line_of_python_gives(mosaic, layer):
    scene, choice, box = Scene(mosaic), Choice(layer, 3, 2.5, "soft"), ((20, 150), (12100, 12500))
    left, right = scene.near(box, choice, never)
    whole = eval(scene.recipe(choice)[0], {"image": mosaic})
    assert_array_equal(left.values, cut(mosaic, box))
    assert_allclose(right.values, cut(whole, box).where(cut(mosaic, box).notnull()), atol=1e-4)
    assert left.at(21.2, 12102.6) == mosaic[21, 12103].compute()


@pytest.mark.parametrize("layer", LAYERS)
def test_its_command_gives_the_same(here, layer):
    values = xwave.datasets.sky(96).image.to_numpy()
    np.save("my sky.npy", values)
    scene, choice = Scene(image(values), words=["my sky.npy"]), Choice(layer, 2, 4, "hard")
    _, *words = shlex.split(scene.recipe(choice)[1])
    main([*words, "-q"])
    last = [word for word in words if word.endswith(".zarr")][-1]
    saved = xwave.open_dataarray(last, "detail" if layer == "scale" else None)
    saved = saved.sel(scale=2) if "scale" in saved.dims else saved
    assert_allclose(scene.near(scene.first_box(), choice, never)[1].values, saved, atol=1e-4)


@pytest.mark.parametrize("transform", ["atrous", "median", "swt", "dwt"])
@pytest.mark.parametrize("layer", ["scale", "support", "denoised"])
def test_of_a_transform(transform, layer):
    sky = xwave.datasets.sky(96, chunks=50).image
    planes, choice, box = getattr(sky.wavelet, transform)(3), Choice(layer), ((5, 60), (30, 90))
    left, right = (scene := Scene(planes)).near(box, choice, never)
    assert_allclose(left.values, cut(sky, box), atol=1e-3)
    assert_allclose(
        right.values, cut(eval(scene.recipe(choice)[0], {"planes": planes}), box), atol=1e-3
    )


def test_a_terapixel_is_only_ever_sampled():
    read = []

    def block(block_id=None):
        read.append(block_id)
        return np.full((2000, 2000), block_id[1], "f4")

    scene = Scene(
        image(da.map_blocks(block, chunks=((2000,) * 500,) * 2, meta=np.empty((0, 0), "f4")))
    )
    scene.near(scene.first_box(), Choice(), never)
    assert len(set(read)) <= 4
    read.clear()
    picture, note = scene.far(scene.box((-1e7, 1e7), (1e7, -1e7)), Choice(), never)
    assert "SAMPLE" in note
    assert len(read) == 16
    assert np.unique(picture.values).tolist() == [62, 187, 312, 437]
    read.clear()
    with pytest.raises(InterruptedError):
        scene.near(scene.first_box(), Choice("denoised"), lambda: True)
    assert not read


def test_a_stored_pyramid_serves_only_the_image_as_it_was(tmp_path, rng):
    values = rng.normal(size=(2, 300, 4096)).astype("f4")
    xwave.save(image(values), tmp_path / "a.ome.zarr")
    opened, box, choice = (
        xwave.open_dataarray(tmp_path / "a.ome.zarr"),
        ((0, 300), (0, 4096)),
        Choice(element=(("z", 1),)),
    )
    picture, note = Scene(opened).far(box, choice, never)
    assert "pyramid" in note
    assert_allclose(picture.values, values[1].reshape(75, 4, 1024, 4).mean((1, 3)), atol=1e-5)
    picture, note = Scene(opened[:, ::-1]).far(box, choice, never)
    assert "pyramid" not in note
    assert_array_equal(picture.values, values[1, ::-1, ::4])


def test_sources_are_detected_or_given_for_each_element():
    sky = xwave.datasets.sky(256).image.compute()
    stack = xr.concat(
        [sky, sky[::-1].drop_vars(list(sky.coords))],
        pd.Index(["g", "i"], name="band"),
        join="override",
    )
    table, box, choice = (
        stack.wavelet.detect(),
        ((40, 200), (10, 250)),
        Choice(element=(("band", 1),)),
    )
    wanted = table.query("band == 'i' and 39.5 < y < 199.5 and 9.5 < x < 249.5").sort_values("x")
    assert len(wanted) > 3
    for catalogue in (table, None):
        rows = Scene(stack, catalogue=catalogue).sources(box, choice).sort_values("_x")
        assert_allclose(rows[["_y", "_x"]], wanted[["y", "x"]], atol=1e-3)


def test_the_world_position(tmp_path):
    fits, wcs = (pytest.importorskip(f"astropy.{name}") for name in ("io.fits", "wcs"))
    fits.writeto(tmp_path / "a.fits", np.ones((60, 80), "f4"), sky_header())
    world = Scene(xwave.open_dataarray(tmp_path / "a.fits")).world(7, 31, Choice())
    assert_allclose([world["ra"], world["dec"]], wcs.WCS(sky_header()).pixel_to_world_values(31, 7))


def test_a_signal_is_refused():
    with pytest.raises(ValueError, match="use plot"):
        image(np.ones(50)).wavelet.explore()
