"""Draw the README's picture. It needs scikit-image, for the Hubble eXtreme Deep Field."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from skimage import data

import xwave  # noqa: F401

field = data.hubble_deep_field().mean(-1)[280:580, 330:630]
noisy = xr.DataArray(field + np.random.default_rng(0).normal(0, 15, field.shape), dims=("y", "x"))
clean, found = noisy.wavelet.denoise(), noisy.wavelet.detect()

figure, panels = plt.subplots(1, 3, figsize=(10.5, 3.8), layout="constrained")
titles = ("with noise added", "denoise()", f"detect(): {len(found)} sources")
for axes, values, title in zip(panels, (noisy, clean, clean), titles):
    axes.imshow(values, cmap="gray", vmin=0, vmax=130)
    axes.set_title(title)
    axes.set_axis_off()
    axes.autoscale(False)
panels[2].scatter(found.x, found.y, 20 + 12 * found.a * found.b, "none", edgecolors="lime", lw=0.6)
figure.savefig(
    Path(__file__).with_name("images") / "denoised.jpg", dpi=95, pil_kwargs={"quality": 88}
)
