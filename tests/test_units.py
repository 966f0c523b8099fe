"""Units, directions and magnitudes change nothing that they should not."""

import astropy.units as u
import numpy as np
import pint_xarray
import pytest
import xarray as xr
from helpers import image
from numpy.testing import assert_allclose

import xwave

QUANTITIES = pytest.mark.parametrize("quantity", [u.Quantity, pint_xarray.unit_registry.Quantity])


@QUANTITIES
def test_arguments_with_units_are_converted(rng, quantity):
    wavelet = image(rng.normal(20, 1, (40, 40))).assign_attrs(units="K").wavelet
    assert_allclose(wavelet.denoise(sigma=quantity(1000.0, "mK")), wavelet.denoise(sigma=1))
    numbers = {"gain": 0.05, "read_noise": 0.2, "offset": 3.0}
    with_units = {name: quantity(1000 * value, "mK") for name, value in numbers.items()}
    assert_allclose(
        *(wavelet.denoise("hard", noise="mixed", **own) for own in (with_units, numbers))
    )
    series = xr.DataArray(rng.normal(size=99), {"t": ("t", 10.0 * np.arange(99), {"units": "s"})})
    assert_allclose(series.wavelet.cwt(quantity([1, 2], "min")).scale_t, [60, 120])


@QUANTITIES
@pytest.mark.parametrize(
    "call",
    [
        lambda w, q: w.denoise(sigma=q(1.0, "m")),
        lambda w, q: w.denoise(k=q([3.0] * 5, "K")),
        lambda w, q: w.denoise(background=q(3.0, "K")),
        lambda w, q: w.detect(aperture=q(3.0, "arcsec")),
        lambda w, q: w.deconvolve(q(3.0, "arcsec")),
        lambda w, q: w.deconvolve(q([3.0, 2.0], "arcsec")),
        lambda w, q: w.cwt(q([2.0], "m")),
    ],
)
def test_or_refused(quantity, call):
    with pytest.raises((TypeError, ValueError), match="unit|quantity"):
        call(image(np.ones((40, 40))).assign_attrs(units="K").wavelet, quantity)


def test_a_map_that_names_another_unit_is_warned_of():
    source = image(np.ones((40, 40))).assign_attrs(units="K")
    with pytest.warns(UserWarning, match="'mK'"):
        source.wavelet.denoise(sigma=source.assign_attrs(units="mK"))


@pytest.mark.parametrize("transform", ["atrous", "dwt"])
def test_differences_of_temperatures(rng, transform):
    source = image(rng.normal(20, 1, (64, 64))).pint.quantify("degC")
    planes = getattr(source.wavelet, transform)(2).wavelet.filter("soft")
    noise = source.wavelet.measure_noise()

    def kelvins(result):
        return result.pint.quantify().pint.to("K").pint.magnitude.mean()

    levels = planes.wavelet.reconstruct(), noise.background
    assert_allclose([kelvins(each) for each in levels], 293.15, atol=0.2)
    differences = (
        planes.wavelet.reconstruct(smooth=False),
        noise.rms,
        source.wavelet.estimate_noise(),
    )
    assert_allclose([kelvins(each) for each in differences], [0, 1, 1], atol=0.1)


@pytest.mark.parametrize("wavelet", ["morlet", "g1", "g2"])
def test_a_descending_axis_turns_no_phase(rng, wavelet):
    series = xr.DataArray(rng.normal(size=200), {"time": np.arange(200.0)})
    forwards, backwards = (
        s.wavelet.cwt([3, 4, 6], wavelet=wavelet) for s in (series, series[::-1])
    )
    assert_allclose(backwards.detail[:, ::-1], forwards.detail, atol=1e-9)
    assert_allclose(
        backwards.wavelet.reconstruct()[::-1], forwards.wavelet.reconstruct(), atol=1e-9
    )


@pytest.mark.parametrize("shape", [(3000,), (200, 200)])
def test_a_spike_drowns_nothing_far_away(rng, shape):
    values = rng.normal(size=shape).astype("f4")
    spiked = values.copy()
    spiked.flat[0] = 1e9
    plain, other = (image(v).wavelet.cwt([2, 3]).detail[..., 100:] for v in (values, spiked))
    assert_allclose(other, plain, atol=1e-4)


@pytest.mark.parametrize("size", [2.0**-100, 2.0**92])
@pytest.mark.parametrize(
    "method",
    [
        lambda a: a.wavelet.denoise(),
        lambda a: a.wavelet.denoise("hierarchical_wiener"),
        lambda a: a.wavelet.deconvolve(3, iterations=5),
        lambda a: a.wavelet.pyramid(2).wavelet.filter("soft").wavelet.reconstruct(),
        lambda a: a.wavelet.measure_noise().rms,
        lambda a: a.wavelet.detect().flux,
    ],
)
def test_float32_of_any_size(size, method):
    sky = xwave.datasets.sky((150, 170)).image.compute()
    assert_allclose(method(sky * np.float32(size)).astype(float) / size, method(sky), atol=0.02)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_squares_that_do_not_fit_are_warned_of(rng, size):
    series = image((size * rng.normal(size=99)).astype("f4"))
    for planes, method in (
        (series.wavelet.atrous(2), "variance"),
        (series.wavelet.cwt([2]), "power"),
    ):
        with pytest.warns(UserWarning, match="float32"):
            getattr(planes.wavelet, method)()
