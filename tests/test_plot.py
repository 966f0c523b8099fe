import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import PeakBlocks, image

import xwave


def pictures(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_limits_are_symmetric_and_robust(rng):
    values = rng.normal(size=(200, 200))
    values[9, 9], values[50:60, 50:60] = 1e6, np.nan
    source = image(values).assign_coords(x=("x", np.arange(200) / 2, {"units": "$m^"}))
    figure = source.wavelet.atrous(2).wavelet.plot()
    figure.canvas.draw()
    low, high = pictures(figure)[0].get_clim()
    assert -low == high == pytest.approx(2.5, abs=0.3)
    assert [each.axes.get_title() for each in pictures(figure)] == ["scale 1", "scale 2", "smooth"]
    assert figure.axes[0].get_xlim() == (-0.25, 99.75)
    assert figure.axes[0].get_ylabel() == "y [pixel]"


def test_a_mosaic_is_reduced_and_keeps_its_stars():
    mosaic = da.zeros((300, 30_000), chunks=(300, 333))
    mosaic[100, 20_001] = 256
    with dask.config.set(scheduler="sync"), PeakBlocks() as blocks:
        figure = image(mosaic).wavelet.atrous(1).wavelet.plot()
    assert blocks.peak < mosaic.nbytes / 3
    detail = pictures(figure)[0].get_array()
    assert (detail.shape, detail[100, 400]) == ((300, 600), 220)


def test_batches_cubes_and_empty_planes():
    cube = image(np.full((2, 9, 9, 9), np.nan)).assign_coords(t=["red", "blue"])
    figure = cube.wavelet.atrous(1, dims=["z", "y", "x"]).wavelet.plot()
    assert figure.get_suptitle() == "t = red, z = 4"


def test_signals_are_stacked_traces():
    figure = xwave.datasets.sky((1, 9000)).image[0].wavelet.atrous(3).wavelet.plot()
    assert [len(axes.lines[0].get_ydata()) for axes in figure.axes] == [3000] * 4


def mosaic():
    """A terapixel, whose pixels hold their column's number."""
    columns = da.arange(10**6, chunks=512, dtype="f4")
    return image(da.zeros((10**6, 10**6), chunks=512, dtype="f4") + columns)


def test_of_a_huge_image_the_middle_is_drawn_and_named():
    figure = mosaic().wavelet.atrous(1).wavelet.plot()
    title = figure.get_suptitle()
    assert "y 498688:500736 of 1000000, x 498688:500736 of 1000000" in title
    assert "plot(region={'y': slice(0, 2048), 'x': slice(0, 2048)})" in title
    smooth = pictures(figure)[1]
    assert smooth.axes.get_xlim() == pytest.approx((498688, 500736), abs=2)
    assert smooth.get_array()[0, [0, -1]].tolist() == [498689.5, 500733.5]


@pytest.mark.parametrize(("transform", "gain"), [("atrous", 1), ("dwt", 4)])
def test_a_region_is_in_the_image_s_pixels(transform, gain):
    planes = getattr(mosaic().wavelet, transform)(2)
    figure = planes.wavelet.plot(region={"y": slice(-200, None), "x": slice(7000, 7400)})
    assert (
        figure.get_suptitle()
        == "Only the pixels y 999800:1000000 of 1000000, x 7000:7400 of 1000000"
    )
    smooth = pictures(figure)[-1]
    assert smooth.axes.get_xlim() == pytest.approx((7000, 7400), abs=4)
    assert smooth.get_array().mean() / gain == pytest.approx(7200, abs=4)


def test_all_of_a_large_image_can_be_asked_for(monkeypatch):
    monkeypatch.setattr("xwave.plot.parts.MOST_WHOLE", 10**4)
    monkeypatch.setattr("xwave.plot.parts.PART", 50**2)
    planes = image(np.ones((200, 200)), 50).wavelet.atrous(1)
    assert pictures(planes.wavelet.plot())[0].get_array().shape == (50, 50)
    assert pictures(planes.wavelet.plot(region="all"))[0].get_array().shape == (200, 200)


@pytest.mark.parametrize(
    "region", ["middle", {"z": slice(9)}, {"x": 5}, {"x": slice(0.5, 3)}, {"x": slice(50, 60)}]
)
def test_bad_regions(region):
    with pytest.raises((TypeError, ValueError), match="region"):
        image(np.ones((20, 20))).wavelet.atrous(1).wavelet.plot(region=region)


def test_the_command_draws_a_region(here, capsys):
    from xwave.cli import main

    np.save("in.npy", xwave.datasets.sky(200).image)
    for command in ("atrous in.npy a.zarr", "denoise in.npy b.zarr", "detect in.npy c.csv"):
        main(f"{command} --plot --plot-region y=50:150,x=-80:".split())
        assert plt.gcf().get_suptitle() == "Only the pixels y 50:150 of 200, x 120:200 of 200"
        assert plt.gcf().axes[0].get_xlim() == (119.5, 199.5)
    with pytest.raises(SystemExit):
        main(["atrous", "in.npy", "d.zarr", "--plot", "--plot-region", "q=1:2"])
    assert "'q'" in capsys.readouterr().err
    assert not (here / "d.zarr").exists()
