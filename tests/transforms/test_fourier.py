import numpy as np
import pytest
import xarray as xr
from helpers import cases, examples, image, moffat, planes_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

pytestmark = pytest.mark.filterwarnings("ignore:scale .* reaches", "ignore:boundary 'nearest'")
each_wavelet = pytest.mark.parametrize("wavelet", ["difference", "energy"])
each_kind = pytest.mark.parametrize("kind", ["fourier", "pyramid"])


def by_the_formulas(values, scales, wavelet, phi=None):
    """The paper's recursion, on a periodic image."""
    spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    phi = phi or (lambda nu: 1.5 * np.nan_to_num(spline(4 * nu)))
    nu = np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, values.shape))))
    spectrum, planes = np.fft.fftn(values), []
    for j in range(scales):
        below = phi(2**j * nu)
        h = np.divide(phi(2 ** (j + 1) * nu), below, out=np.zeros_like(nu), where=below > 0)
        planes.append(spectrum * (1 - h if wavelet == "difference" else np.sqrt(1 - h**2)))
        spectrum = spectrum * h
    return np.fft.ifftn([*planes, spectrum], axes=range(-values.ndim, 0)).real


@each_wavelet
@pytest.mark.parametrize("shape", [(101,), (48, 35), (12, 17, 14)])
@pytest.mark.parametrize("mode", ["wrap", "mirror", "reflect"])
def test_filters_follow_their_formulas(rng, wavelet, shape, mode):
    values = rng.normal(size=shape)
    extra = [(0, {"wrap": 0, "mirror": n - 2, "reflect": n}[mode]) for n in shape]
    periodic = np.pad(values, extra, "reflect" if mode == "mirror" else "symmetric")
    expected = by_the_formulas(periodic, 3, wavelet)[(..., *map(slice, shape))]
    planes = image(values).wavelet.fourier(
        3, dims=image(values).dims, wavelet=wavelet, boundary=mode
    )
    assert_allclose(planes_of(planes), expected, atol=1e-9)


def test_nearest_continues_the_edges(rng):
    values = rng.normal(size=50)
    expected = by_the_formulas(np.pad(values, 3000, "edge"), 2, "difference")[:, 3000:-3000]
    assert_allclose(
        planes_of(image(values).wavelet.fourier(2, boundary="nearest")), expected, atol=2e-4
    )
    with pytest.warns(UserWarning, match="using 'reflect'"):
        assert image(values).wavelet.pyramid(2, boundary="nearest").attrs["boundary"] == "reflect"


@each_wavelet
def test_the_pyramid_samples_the_full_planes(rng, wavelet):
    values = rng.normal(size=(64, 96))
    tree = image(values).wavelet.pyramid(3, wavelet=wavelet, boundary="wrap")
    for j, (small, full) in enumerate(zip(planes_of(tree), by_the_formulas(values, 3, wavelet))):
        assert_allclose(small, full[:: 2**j, :: 2**j], atol=1e-9)
    assert sum(plane.size for plane in planes_of(tree)) / values.size == pytest.approx(
        4 / 3, abs=0.01
    )


@pytest.mark.parametrize("mode", ["mirror", "reflect"])
def test_pyramid_coordinates_say_where_samples_lie(mode):
    x = 100 + np.arange(401) / 2
    tree = xr.DataArray(x, {"x": x}).wavelet.pyramid(2, boundary=mode)
    smooth = tree["smooth"].smooth[30:-30]
    assert_allclose(smooth, smooth.x, atol=1e-3)


@each_kind
@each_wavelet
@examples(30)
@given(cases(dtypes=["f8", "i4"]), st.integers(1, 5), st.booleans())
def test_exact_reconstruction_in_any_chunks(no_compute, kind, wavelet, case, scales, with_psf):
    values, chunks, modes = case
    if len(modes) == 3 and "nearest" in modes.values():  # deeper, its padding may take 20 GB
        scales = min(scales, 3)
    psf = np.exp(-sum(np.ix_(*[np.linspace(-4, 4.5, 12) ** 2] * len(modes)))) if with_psf else None
    options = {"dims": modes, "boundary": modes, "wavelet": wavelet, "psf": psf}
    whole = getattr(image(values).wavelet, kind)(scales, **options)
    assert_allclose(
        whole.wavelet.reconstruct(), np.where(np.isfinite(values), values, np.nan), atol=1e-10
    )
    with no_compute():
        lazy = getattr(image(values, chunks).wavelet, kind)(scales, **options)
        back = lazy.wavelet.reconstruct()
    assert back.chunks == chunks
    for ours, expected in zip(planes_of(lazy.compute()), planes_of(whole)):
        assert_allclose(ours, expected, atol=0.05 if with_psf else 0.005)
    assert_allclose(back, whole.wavelet.reconstruct(), atol=1e-2)


def hard_case(rng, shape):
    """What long kernels find hardest: steps, a gradient and slow waves."""
    grid = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    values = sum((g > 0.47) + g + np.sin(30 * g**2) for g in grid) + rng.normal(0, 0.3, shape)
    return (values / np.abs(values).max()).astype("f4")


@each_kind
@each_wavelet
@pytest.mark.parametrize(
    ("shape", "chunk", "scales", "mode"),
    [
        ((90, 3001), 700, 5, "mirror"),
        ((2500, 64), 600, 8, "wrap"),
        ((60_001,), 9000, 10, "reflect"),
    ],
)
def test_chunks_stay_within_the_tolerance(rng, kind, wavelet, shape, chunk, scales, mode):
    values = hard_case(rng, shape)
    whole, lazy = (
        getattr(image(values, c).wavelet, kind)(scales, wavelet=wavelet, boundary=mode)
        for c in (None, chunk)
    )
    for ours, expected in zip(planes_of(lazy.compute()), planes_of(whole)):
        assert_allclose(ours, expected, atol=1e-4)
    assert_allclose(lazy.wavelet.reconstruct(), values, atol=1e-4)


def test_gaps_are_filled_smoothly():
    values = np.full((80, 80), 1000.0)
    values[20:60, 30:] = np.nan
    detail = image(values, 50).wavelet.fourier(3).detail
    assert_allclose(detail, np.broadcast_to(values * 0, detail.shape), atol=1e-9)


@each_wavelet
def test_a_psf_as_the_scaling_function(rng, wavelet):
    values, r = rng.normal(size=(64, 64)), np.arange(-16, 16)
    psf = 5 * np.exp(-(r[:, None] ** 2 + r**2) / (2 * 2.0**2))
    planes = image(values).wavelet.fourier(2, psf=psf, wavelet=wavelet, boundary="wrap")
    expected = by_the_formulas(values, 2, wavelet, lambda nu: np.exp(-2 * (np.pi * 2.0 * nu) ** 2))
    assert_allclose(planes_of(planes), expected, atol=1e-4)


@pytest.mark.parametrize(
    "psf", [np.ones((5, 5)), 1.0 * (moffat() > 0.003), np.array([[1.0, 0, 0, 0, 1]] * 2)]
)
def test_a_psf_with_holes_is_refused(psf):
    with pytest.raises(ValueError, match="holes in its spectrum"):
        image(np.ones((64, 64))).wavelet.fourier(psf=psf)


@each_kind
@each_wavelet
@pytest.mark.parametrize("psf", [None, moffat()])
def test_noise_levels(rng, kind, wavelet, psf):
    noise = image(rng.standard_normal((150, 96, 96), "f4"))
    support = getattr(noise.wavelet, kind)(2, wavelet=wavelet, psf=psf).wavelet.support(k=2)
    for mask in support if kind == "fourier" else planes_of(support):
        assert float(mask.mean()) == pytest.approx(0.0455, rel=0.12)
        assert float(mask[:, :1].mean()) == pytest.approx(0.0455, rel=0.35)
