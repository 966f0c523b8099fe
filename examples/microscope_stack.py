"""The spots in a microscope's stack, with their places in micrometres.

python microscope_stack.py [STACK.tif]
"""

import sys

import numpy as np
import tifffile
from scipy import ndimage

import xwave

if len(sys.argv) > 1:
    path = sys.argv[1]
else:
    path, rng, spots = "stack.tif", np.random.default_rng(0), np.zeros((32, 128, 128))
    spots[rng.integers(8, 24, (5, 5)), *np.mgrid[16:128:24, 16:128:24]] = 4000
    photons = rng.poisson(10 + ndimage.gaussian_filter(spots, (2.5, 1.2, 1.2))).astype("u2")
    sizes = {"axes": "ZYX", "spacing": 0.25, "unit": "um"}
    tifffile.imwrite(path, photons, imagej=True, resolution=(10, 10), metadata=sizes)

dims = ["z", "y", "x"]
stack = xwave.open_dataarray(path, dims=dims)
found = stack.wavelet.detect(dims=dims, k=5.5)
xwave.save(found, "spots.csv", overwrite=True)
xwave.save(stack.wavelet.segment(dims=dims, k=5.5), "labels.ome.tif", overwrite=True)

print(f"{len(found)} spots, with a median flux of {found.flux.median():.0f}")
print(found.filter(["world_x", "world_y", "world_z", "flux", "z_width"]).head().to_string())
