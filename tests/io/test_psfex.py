"""PSFEx models, against the Gaussians that they were made from."""

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from xwave.cli import main
from xwave.io.formats.fits import psfex
from xwave.io.location import Location

CARDS = {"POLNAXIS": 2, "POLNAME1": "X_IMAGE", "POLNAME2": "Y_IMAGE", "POLNGRP": 1, "POLDEG1": 2}
CARDS |= {"POLZERO1": 100.5, "POLSCAL1": 200, "POLZERO2": 50.5, "POLSCAL2": 100, "PSF_SAMP": 0.5}


def bell(width, step):
    y, x = np.ogrid[-10:10.1:step, -10:10.1:step]
    return np.exp(-(x * x + y * y) / (2 * width**2))


def model(path, **cards):
    """Its terms are 1, x, x², y, xy and y²."""
    basis = np.multiply.outer([0, 0.1, 0.2, 0.3, 0.4, 0.5], bell(3, 0.5))
    basis[0] = bell(2, 0.5)
    column = fits.Column("PSF_MASK", f"{basis.size}E", dim="(41,41,6)", array=basis[None])
    table = fits.BinTableHDU.from_columns([column], fits.Header(CARDS | cards), name="PSF_DATA")
    table.writeto(path)
    return Location.of(path, None)


def test_the_polynomial_on_the_image_s_pixels(tmp_path):
    grid = psfex.grid(model(tmp_path / "frame.psf"), (100, 200))
    x, y = 0.4, -0.2
    wings = 0.1 * x + 0.2 * x * x + 0.3 * y + 0.4 * x * y + 0.5 * y * y
    assert_allclose(grid[2, 2], bell(2, 1), atol=1e-6)
    assert_allclose(grid[1, 4], bell(2, 1) + wings * bell(3, 1), atol=1e-6)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [({"POLNAME2": "MAG_AUTO"}, "MAG_AUTO"), ({"POLZERO1": 900}, "do not cover")],
)
def test_a_model_that_does_not_suit_is_refused(tmp_path, cards, cause):
    with pytest.raises(ValueError, match=cause):
        psfex.grid(model(tmp_path / "frame.psf", **cards), (100, 200))


def test_the_command_fits_it(rng, here):
    model("frame.psf")
    frame = rng.normal(size=(100, 200))
    frame[40:61, 90:111] += 5000 * bell(2, 1) / bell(2, 1).sum()
    fits.writeto("frame.fits", frame)
    pd.DataFrame({"x": [100], "y": [50]}).to_csv("star.csv", index=False)
    main(["measure", "frame.fits", "star.csv", "flux.csv", "--psf", "frame.psf"])
    assert pd.read_csv("flux.csv").flux.item() == pytest.approx(5000, rel=0.02)
