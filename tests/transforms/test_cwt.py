import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import MODES, cases, examples, image, snr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, ndimage, signal

import xwave
from xwave.transforms.cwt import wavelets

WAVELETS = [f"g{n}" for n in range(1, 9)] + ["morlet"]
OCTAVES = 2 ** np.arange(-1, 8.01, 1 / 8)


def psi(name):
    if name == "morlet":
        return lambda x: np.pi**-0.25 * (np.exp(6j * x) - np.exp(-18)) * np.exp(-x * x / 2)
    factor = np.polynomial.Polynomial([-1])
    for _ in range(int(name[1])):
        factor = factor * [0, 1] - factor.deriv()
    return lambda x: factor(x) * np.exp(-x * x / 2)


@pytest.mark.parametrize("name", WAVELETS)
@pytest.mark.parametrize("a", [0.7, 3, 40])
def test_an_impulse_gives_the_wavelet_integrated_over_its_bin(name, a):
    values = np.zeros(1000)
    values[500] = 1
    w = image(values, 300).wavelet.cwt([a], wavelet=name).detail.values[0]
    for b in 500 + np.rint(np.array([-2, -1, 0, 0.5, 1]) * a).astype(int):
        exact = integrate.quad(
            lambda x, b=b: np.conj(psi(name)((x - b) / a)), 499.5, 500.5, complex_func=True
        )
        assert w[b] == pytest.approx(exact[0] / math.sqrt(a), abs=1e-9)
    assert_allclose(np.abs(w[1:]), np.abs(w[:0:-1]), atol=1e-12)


def test_a_gaussian_gives_its_closed_form():
    x, s, a = np.arange(-400, 401), 30, np.array([[5.0], [20], [50]])
    width = np.hypot(s, a)
    expected = math.sqrt(2 * np.pi) * s * a**2.5 / width**3 * psi("g2")(x / width)
    assert_allclose(
        image(np.exp(-(x**2) / (2 * s**2))).wavelet.cwt(a[:, 0]).detail, expected, atol=2e-3
    )


@pytest.mark.parametrize("n", range(1, 9))
def test_the_admissibility_constant(n):
    x, step = np.linspace(-400, 400, 2**14, endpoint=False, retstep=True)
    power, omega = (
        np.abs(np.fft.rfft(wavelets.gaussian(n, x)) * step) ** 2,
        2 * np.pi * np.fft.rfftfreq(x.size, step),
    )
    found = 2 * np.sum(power[1:] / omega[1:]) * omega[1]
    assert found == pytest.approx(2 * np.pi * math.factorial(n - 1), rel=1e-4)
    assert wavelets.admissibility(n) == pytest.approx(found, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "norm", "width"), [("g1", 0.5**0.5, 1.5**0.5), ("g2", 0.75**0.5, (7 / 6) ** 0.5)]
)
def test_norms_and_window_widths(name, norm, width):
    x = np.arange(-1000, 1001)
    w = image(1.0 * (x == 0)).wavelet.cwt([100], wavelet=name).detail.values[0]
    assert np.linalg.norm(w) == pytest.approx(norm * np.pi**0.25, rel=1e-4)
    assert np.linalg.norm(x * w) / np.linalg.norm(w) / 100 == pytest.approx(width, rel=1e-4)


@pytest.mark.parametrize("name", WAVELETS)
@pytest.mark.parametrize("mode", ["mirror", "wrap"])
def test_inversion_within_one_percent(name, mode):
    x = np.arange(1201 if mode == "mirror" else 1200)
    values = np.cos(2 * np.pi * x / 120) + 0.5 * np.cos(2 * np.pi * x / 40)
    planes = image(values).wavelet.cwt(OCTAVES, wavelet=name, boundary=mode)
    assert_allclose(planes.wavelet.reconstruct(), values, atol=0.01)


def test_scales_extract_a_component_and_convolve(rng):
    x = np.arange(2000)
    slow, burst = (
        np.sin(2 * np.pi * x / 250),
        np.sin(2 * np.pi * x / 12) * np.exp(-(((x - 900) / 60) ** 2)),
    )
    planes = image(slow + burst, 700).wavelet.cwt(OCTAVES[::2], boundary="wrap")
    assert_allclose(planes.sel(scale=slice(0, 8)).wavelet.reconstruct(), burst, atol=0.02)
    kernel = rng.random(6)
    assert_allclose(
        planes.wavelet.convolve(kernel),
        ndimage.convolve1d(slow + burst, kernel, mode="wrap"),
        atol=0.03,
    )


@pytest.mark.parametrize("name", ["g2", "morlet"])
@pytest.mark.parametrize("method", ["hard", "soft", "wiener", "local_wiener"])
def test_filters(rng, name, method):
    truth = 3 * np.cos(2 * np.pi * np.arange(3001) / 100)
    noisy = truth + rng.normal(size=3001)
    noisy[1000:1003] = np.nan
    clean = (
        image(noisy)
        .wavelet.cwt(OCTAVES[4::4], wavelet=name)
        .wavelet.filter(method)
        .wavelet.reconstruct()
    )
    assert_array_equal(clean.isnull(), np.isnan(noisy))
    assert snr(truth, clean) > snr(truth, noisy) + 4


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["g1", "g2"])
def test_false_alarms_up_to_the_edge(rng, mode, name):
    planes = image(rng.normal(size=(8000, 90))).wavelet.cwt(
        [4], dims="x", wavelet=name, boundary=mode
    )
    assert_allclose(planes.wavelet.support(sigma=1, k=2).mean("y")[0, 1:-1], 0.0455, rtol=0.25)


def test_skeleton(rng):
    planes = image(rng.normal(size=500), 77).wavelet.cwt([2, 9])
    for found, plane in zip(planes.wavelet.skeleton().values, planes.detail.values):
        assert_array_equal(found.nonzero(), signal.argrelmax(plane))
    assert not image(np.full(99, 0.1)).wavelet.cwt([3]).wavelet.skeleton().any()
    with pytest.raises(ValueError, match="needs the result of cwt"):
        image(np.ones(99)).wavelet.atrous().wavelet.skeleton()


@examples(40)
@given(cases(ranks=(1, 2), dtypes=["f8", "u1"]), st.booleans())
def test_chunks_are_invisible(no_compute, case, uneven):
    values, chunks, modes = case
    options = {"dims": modes, "boundary": modes}
    if uneven:
        options |= {"wavelet": "morlet"} if len(modes) == 1 else {"angles": 3}
    tolerance = 1e-9 if values.dtype == "f8" else 1e-3
    whole = image(values).wavelet.cwt([1, 2.5], **options)
    with no_compute():
        lazy = image(values, chunks).wavelet.cwt([1, 2.5], **options)
        back = lazy.wavelet.reconstruct()
    assert_array_equal(
        whole.detail.isnull(), np.broadcast_to(~np.isfinite(values), whole.detail.shape)
    )
    assert_allclose(lazy.detail, whole.detail, atol=tolerance)
    assert_allclose(back, whole.wavelet.reconstruct(), atol=tolerance)


def test_scales_in_the_coordinates_units(tmp_path):
    series = xr.DataArray(np.arange(50.0), {"time": xr.date_range("2020", periods=50, freq="6h")})
    xwave.save(series.wavelet.cwt([0.5, 4], wavelet="morlet"), tmp_path / "a.zarr")
    planes = xwave.open_transform(tmp_path / "a.zarr")
    assert_array_equal(planes.scale_time, np.array([3, 24], "m8[h]"))
    assert planes.wavelet.plot().axes[0].get_yscale() == "log"
    assert planes.sel(scale=4).wavelet.reconstruct().shape == (50,)
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert "scale_time" not in series.drop_isel(time=7).wavelet.cwt([1]).coords


def test_the_mexican_hat_of_a_gaussian():
    y, x = np.ogrid[-100:101, -100:101]
    r2, s, a = x * x + y * y, 12, 9
    t2 = s * s + a * a
    expected = 2 * np.pi * s**2 * a**3 / t2**2 * (2 - r2 / t2) * np.exp(-r2 / (2 * t2))
    planes = image(np.exp(-r2 / (2 * s * s))).wavelet.cwt([a], wavelet="mexican_hat")
    assert_allclose(planes.detail[0], expected, atol=2e-3 * expected.max())


@pytest.mark.parametrize("angles", [None, 3])
def test_images_invert(angles):
    y, x = np.ogrid[:61, :81]
    values = np.cos(np.pi * y / 10) * np.cos(np.pi * x / 16)
    planes = image(values).wavelet.cwt(2 ** np.arange(-1.5, 3.3, 1 / 4), angles=angles)
    assert_allclose(planes.wavelet.reconstruct(), values, atol=0.01)


def test_the_angle_finds_a_ridge():
    y, x = np.ogrid[-40:41, -40:41]
    planes = image(np.exp(-((y - x) ** 2) / 16)).wavelet.cwt(
        [3], angles=[0, 45, 90, 135], anisotropy=3
    )
    assert planes.detail[0, :, 40, 40].idxmax("angle") == 45
    assert planes.sel(angle=45).wavelet.filter("hard", sigma=0.1).wavelet.reconstruct()[40, 40] > 0
    assert len(planes.wavelet.plot().axes) == 8


@pytest.mark.parametrize("name", ["g1", "g2", "g7", "morlet"])
def test_events_are_equation_13(rng, name):
    events, weights, at = rng.uniform(0, 100, 300), rng.random(300), rng.uniform(-5, 105, 40)
    a = np.array([0.3, 5])[:, None, None]
    expected = (weights * np.conj(psi(name)((events - at[:, None]) / a)) / np.sqrt(a)).mean(-1)
    for positions in (events, da.from_array(events, 70)):
        found = xwave.cwt_events(positions, a.ravel(), at=at, wavelet=name, weights=weights)
        assert_allclose(found.detail, expected, atol=1e-10)
    with pytest.raises(ValueError, match="no samples"):
        found.wavelet.reconstruct()
    assert xwave.cwt_events(events, [1, 2], wavelet=name).wavelet.skeleton().any()


def test_on_worker_processes(rng, cluster):
    values = rng.normal(size=(60, 70))
    remote, local = (
        image(values, c).wavelet.cwt([1, 3]).wavelet.filter("soft", k=1) for c in (32, None)
    )
    assert_allclose(remote.wavelet.reconstruct(), local.wavelet.reconstruct(), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scales": [1, 0]}, "positive"),
        ({"scales": []}, "non-empty"),
        ({"scales": [2, 2]}, "differ"),
        ({"scales": [1e9]}, "may reach 512"),
        ({"scales": [1], "wavelet": "g9"}, "unknown wavelet"),
        ({"scales": [1], "wavelet": "morlet"}, "name one dimension"),
        ({"scales": [1], "dims": "x", "angles": 4}, "two dims"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        image(np.ones((9, 9))).wavelet.cwt(**options)
