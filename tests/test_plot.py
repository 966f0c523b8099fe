import dask
import dask.array as da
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
