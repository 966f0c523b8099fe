import datetime
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import chi2

import xwave  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def red(rng, lag1, shape):
    values = lfilter([1], [1, -lag1], rng.normal(size=(shape[0], shape[1] + 200)))[:, 200:]
    return xr.DataArray(values + 280, dims=["cell", "time"])


def morlet(series, scales=None):
    return series.wavelet.cwt(scales, wavelet="morlet")


@pytest.fixture(scope="module")
def nino():
    values = np.loadtxt(files("pycwt") / "sample" / "sst_nino3.dat")
    return xr.DataArray(values - values.mean(), {"time": 1871 + np.arange(values.size) / 4})


def test_power_agrees_with_pycwt(nino):
    import pycwt

    ours = morlet(nino).wavelet.power()
    w, _, frequencies, cone, *_ = pycwt.cwt(nino.values, 0.25, J=ours.sizes["scale"] - 1)
    theirs, periods = np.abs(w) ** 2, 1 / frequencies
    assert_allclose(ours.period, periods)
    assert_array_equal(ours.trusted, periods[:, None] <= cone)
    compared = ours.trusted.values & (periods[:, None] > 0.7)
    assert np.median(np.abs(ours.power.values / theirs - 1)[compared]) < 0.01
    middle = (periods > 0.7) & (periods < 8)
    assert_allclose(ours.global_power[middle], theirs.mean(1)[middle], rtol=0.1)
    lag1 = pycwt.ar1(nino.values)[0]
    noise = (
        float(nino.var()) * (1 - lag1**2) / (1 + lag1**2 - 2 * lag1 * np.cos(np.pi / 2 / periods))
    )
    limit = noise * chi2.ppf(0.95, 2) / 2
    assert_allclose(ours.red_noise[middle], noise[middle], rtol=0.12)
    assert (ours.significant.values == (theirs > limit[:, None]))[compared].mean() > 0.985


def test_coherence_agrees_with_pycwt(nino, rng):
    import pycwt

    other = nino.roll(time=2) + rng.normal(0, 0.7, nino.size)
    ours = morlet(nino).wavelet.coherence(morlet(other))
    theirs, phase, *_ = pycwt.wct(
        nino.values, other.values, 0.25, J=ours.sizes["scale"] - 1, sig=False
    )
    compared = (ours.trusted & (ours.period > 0.8)).values
    assert np.median(np.abs(ours.coherence - theirs).values[compared]) < 0.02
    assert np.median(np.abs(ours.phase - phase).values[compared]) < 0.01
    four_years = ours.phase.isel(scale=abs(ours.period - 4).argmin("scale"))
    assert four_years.median() == pytest.approx(np.pi / 4, abs=0.15)


def test_coherence_of_two_trees_pairs_their_children(nino):
    ours = morlet(xr.Dataset({"a": nino, "b": nino.roll(time=3)}))
    theirs = morlet(xr.Dataset({"b": nino, "a": nino.roll(time=5)}))
    expected = morlet(nino).wavelet.coherence(morlet(nino.roll(time=5)))
    np.testing.assert_array_equal(ours.wavelet.coherence(theirs)["a"].phase, expected.phase)


@pytest.mark.parametrize("wavelet", ["morlet", "g2"])
@pytest.mark.parametrize("lag1", [0, 0.7, 0.95])
def test_false_alarms_are_the_nominal_ones(rng, lag1, wavelet):
    planes = red(rng, lag1, (100, 1500)).wavelet.cwt(
        2 ** np.arange(1, 5.1, 0.5), dims="time", wavelet=wavelet
    )
    found = planes.wavelet.power()
    assert_allclose(found.significant.where(found.trusted).mean(["cell", "time"]), 0.05, atol=0.012)
    nominal = 0.0455 if wavelet == "g2" else np.exp(-4)
    assert_allclose(planes.wavelet.support(k=2).mean(["cell", "time"])[1:], nominal, rtol=0.35)


def test_a_cube_is_lazy_and_its_chunks_change_nothing(rng, no_compute, cluster):
    cube = xr.DataArray(
        rng.normal(size=(120, 3, 4)), {"time": pd.date_range("2000", periods=120, freq="MS")},
        ["time", "lat", "lon"],
    )  # fmt: skip
    cube[:, 0, 0], cube[50:55, 1, 1], index = np.nan, np.nan, cube[:, 2, 2].drop_vars([]).copy()

    def both(field):
        planes = morlet(field, [2, 3, 4, 8])
        return planes.wavelet.power(), planes.wavelet.coherence(morlet(index, [2, 3, 4, 8]))

    with no_compute():
        lazy = both(cube.chunk(time=70, lat=2))
    for chunked, whole in zip(lazy, both(cube)):
        xr.testing.assert_allclose(chunked, whole)
    assert_array_equal(whole.coherence.isnull().any("scale"), cube.isnull())
    assert_allclose(whole.coherence.isel(lat=2, lon=2), 1)
    assert not whole.trusted.isel(lat=0, lon=0).any()


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (pd.date_range("1950", periods=200, freq="MS"), 30.44),
        (pd.date_range("1950", periods=200, freq="QE"), 91.31),
        (xr.date_range("1850", periods=200, freq="MS", calendar="noleap"), 30.44),
        (xr.date_range("0001", periods=200, freq="10YS", calendar="360_day"), 3600),
        (pd.date_range("2020", periods=400, freq="D", tz="Europe/Paris"), 1),
        (pd.date_range("2020-03-25", periods=200, freq="h", tz="Europe/Paris"), 1 / 24),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_calendars_are_regular_axes(times, days):
    series = xr.DataArray(np.sin(np.arange(len(times)) * np.pi / 6), {"time": times})
    found = morlet(series).wavelet.power()
    peak = found.period.values[found.global_power.argmax("scale")]
    assert peak / np.timedelta64(1, "D") == pytest.approx(12 * days, rel=0.04)
    given = morlet(series, [datetime.timedelta(days=4 * days)])
    assert_allclose(given.scale, 4, rtol=2e-3)
    for result in (found, morlet(series).wavelet.coherence(morlet(series**3))):
        axes = result.wavelet.plot().axes[0]
        assert axes.get_ylabel().startswith("period [")
        assert any(getattr(each, "hatches", None) == ["xx"] for each in axes.collections)


def test_bad_arguments(nino):
    planes = morlet(nino, [2, 4])
    for call, message in [
        (lambda: morlet(nino, [np.timedelta64(1, "D")]), "evenly spaced times"),
        (lambda: planes.wavelet.power(significance=95), "between 0 and 1"),
        (lambda: nino.wavelet.atrous().wavelet.power(), "cwt of a series"),
        (lambda: planes.wavelet.coherence(morlet(nino[1:], [2, 4])), "same times"),
        (lambda: planes.wavelet.coherence(nino.wavelet.cwt([2, 4])), "one wavelet"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
