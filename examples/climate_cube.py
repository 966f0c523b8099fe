"""A climate cube: its variance by spatial scale, and the power spectrum of a region's mean.

python climate_cube.py [MONTHLY.nc VARIABLE]
"""

import sys

import numpy as np
import xarray as xr
from scipy import ndimage, signal

import xwave


def made_up() -> xr.DataArray:
    """Eddies that fade over some months, and a tropical swing of four years."""
    time = xr.date_range("1950", periods=720, freq="MS")
    lat, lon = np.arange(-62, 63, 4.0), np.arange(0, 360, 4.0)
    weather = np.random.default_rng(0).normal(size=(time.size, lat.size, lon.size))
    eddies = ndimage.gaussian_filter(signal.lfilter([1], [1, -0.7], weather, 0), (0, 1, 1))
    swing = 0.25 * np.sin(np.arange(time.size) * np.pi / 24)[:, None] * np.exp(-((lat / 15) ** 2))
    coords = {"time": time, "lat": ("lat", lat, {"units": "degrees_north"})}
    coords["lon"] = ("lon", lon, {"units": "degrees_east"})
    return xr.DataArray(eddies + swing[..., None], coords, attrs={"units": "K"}).chunk(time=240)


sst = xwave.open_dataarray(*sys.argv[1:3]) if len(sys.argv) > 1 else made_up()

planes = sst.wavelet.atrous(4, boundary={"lon": "wrap"})  # each month's map; land may be NaN
shares = planes.wavelet.variance().mean("time").compute()
for size, variance in zip(shares.scale_lon.values, shares.detail.values):
    print(f"features of {size:3.0f}°: {variance:.4f}")
print(f"larger ones:      {float(shares.smooth):.4f}")

tropics = sst.where(abs(sst.lat) < 10).mean(["lat", "lon"], keep_attrs=True).compute()
spectrum = tropics.wavelet.cwt(wavelet="morlet").wavelet.power()
strongest = spectrum.period.values[spectrum.global_power.argmax("scale")]
years = strongest / np.timedelta64(1, "D") / 365.25
print(f"The tropics swing most at a period of {years:.1f} years")
spectrum.wavelet.plot().savefig("spectrum.png")
