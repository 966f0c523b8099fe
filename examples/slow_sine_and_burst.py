"""Separate a short, fast burst from a slow sine in noise, with the continuous transform.

python examples/slow_sine_and_burst.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xwave  # noqa: F401

t = np.arange(2001) / 100
slow = np.cos(2 * np.pi * t / 4)
burst = 0.8 * np.sin(2 * np.pi * t / 0.2) * np.exp(-(((t - 12) / 0.7) ** 2))
noise = np.random.default_rng(0).normal(0, 0.15, t.size)
signal = xr.DataArray(slow + burst + noise, {"t": ("t", t, {"units": "s"})})

planes = signal.wavelet.cwt(2 ** np.arange(0, 8, 1 / 8))
skeleton = planes.wavelet.skeleton()
clean = planes.wavelet.filter("hard")
found_burst = clean.sel(scale=slice(0, 14)).wavelet.reconstruct()
found_slow = clean.sel(scale=slice(14, None)).wavelet.reconstruct()

figure, axes = plt.subplots(5, sharex=True, figsize=(9, 8), layout="constrained")
axes[0].plot(t, signal, linewidth=0.5)
axes[0].set(ylabel="signal")
balanced = planes.detail / np.sqrt(planes.scale)  # so that equal amplitudes look equal
axes[1].pcolormesh(t, planes.scale_t, balanced, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
axes[1].set(yscale="log", ylabel="scale [s]")
rows, columns = skeleton.values.nonzero()
axes[2].scatter(t[columns], planes.scale_t[rows], s=1, color="black", linewidths=0)
axes[2].set(yscale="log", ylabel="skeleton")
for where, name, truth, found in zip(
    axes[3:], ("slow", "burst"), (slow, burst), (found_slow, found_burst)
):
    where.plot(t, truth, color="0.7", linewidth=2.5, label="true")
    where.plot(t, found, linewidth=0.8, label="found")
    where.set(ylabel=name)
    print(f"{name}: rms error {float(np.std(found - truth)):.3f}")
axes[4].set(xlabel="t [s]")
axes[4].legend(loc="upper left")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "slow_sine_and_burst.png", dpi=90)
