"""Detect in one band, measure in another, and plot the colours.

    python examples/colours.py g.fits i.fits

Without arguments it makes two bands of its own, with blue stars and red ones.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import ndimage

import xwave


def made_up_bands():
    rng, points = np.random.default_rng(0), np.zeros((2, 512, 512))
    y, x = rng.integers(10, 502, (2, 300))
    points[0, y, x] = 10 ** rng.uniform(2, 4, 300)
    points[1, y, x] = points[0, y, x] * 10 ** (0.4 * rng.choice([0.3, 1.2], 300))
    noisy = ndimage.gaussian_filter(points, (0, 1.5, 1.5)) + rng.normal(size=points.shape)
    return [xr.DataArray(band, dims=["y", "x"]) for band in noisy]


g, i = map(xwave.open_dataarray, sys.argv[1:3]) if sys.argv[2:] else made_up_bands()

catalogue = g.wavelet.detect()
catalogue = catalogue[catalogue["flags"] & xwave.Flag.SHARP == 0]
# Both bands are measured alike, so that what a shape misses cancels in the colour.
blue, red = (band.wavelet.measure(catalogue, zero_point=22.5) for band in (g, i))
good = (blue["flags"] | red["flags"] == 0) & (red.mag_error < 0.1)
colours = (blue.mag - red.mag)[good]

figure, axes = plt.subplots()
axes.scatter(colours, red.mag[good], s=6)
axes.set(xlabel="g − i", ylabel="i")
axes.invert_yaxis()
figure.savefig("colours.png")
print(f"{good.sum()} colours, in colours.png")
