import numpy as np
import pytest
from helpers import B3, MODES, chunkings, examples, image, scipy_atrous
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special

import xwave
from xwave.cli import main


def step_weights(j):
    weights = np.zeros((4 * 2**j + 1,) * 2)
    weights[:: 2**j, :: 2**j] = np.outer(B3, B3)
    return weights


def by_the_paper(details, smooth, kept=None):
    powers = (
        ndimage.correlate(w * w, step_weights(j), mode="mirror") for j, w in enumerate(details)
    )
    return sum(w / np.sqrt(p) for w, p in zip(kept or details, powers)) + smooth / smooth.std()


@pytest.fixture
def sky():
    return xwave.datasets.sky((70, 90)).image.values.astype(float) + 100


def test_whitening(sky):
    assert_allclose(image(sky).wavelet.enhance(k=0), by_the_paper(*scipy_atrous(sky, 4)), atol=1e-9)


def test_thresholds_weights_and_blend(sky):
    details, smooth = scipy_atrous(sky, 2)
    kept = [
        w * special.erf(abs(w) / level) for w, level in zip(details, (5 * 0.890796, 2 * 0.200664))
    ]
    clean = sum(kept) + smooth
    stretched = ((clean - clean.min()) / np.ptp(clean)) ** 0.5
    wanted = 0.1 * by_the_paper(details, smooth, [3 * kept[0], kept[1]]) + 0.9 * stretched
    found = image(sky).wavelet.enhance(2, sigma=1, weights=[3], blend=0.9, gamma=2)
    assert_allclose(found, wanted, atol=1e-4)


def test_edge_awareness(sky):
    def bilateral(taps):
        weights = np.outer(B3, B3).ravel()
        variance = weights @ (taps - weights @ taps) ** 2
        return np.average(
            taps, weights=weights * np.exp(-((taps - taps[12]) ** 2) / (2 * variance))
        )

    levels = [sky[:30, :40]]
    for j in range(2):
        levels.append(
            ndimage.generic_filter(
                levels[-1], bilateral, footprint=step_weights(j) > 0, mode="mirror"
            )
        )
    wanted = by_the_paper(-np.diff(levels, axis=0), levels[-1])
    assert_allclose(image(levels[0]).wavelet.enhance(2, k=0, edge_aware=True), wanted, atol=1e-4)


@pytest.mark.parametrize("edge_aware", [False, True])
def test_noise_is_not_whitened_by_default(rng, edge_aware):
    noise = image(rng.normal(size=(128, 128))).wavelet
    loud, quiet = (
        noise.enhance(2, k=k, weights=[1, 1, 0], edge_aware=edge_aware) for k in (0, None)
    )
    assert 0.3 < quiet.std() / loud.std() < 0.6


@examples(12)
@given(
    chunkings((2, 40, 50)),
    st.sampled_from(MODES),
    st.booleans(),
    st.sampled_from(["x", "yx", "zyx"]),
)
def test_chunks_and_gaps(chunks, boundary, edge_aware, dims):
    values = np.random.default_rng(0).normal(size=(2, 40, 50)).astype("f4")
    values[0, 10:20, 5:9] = np.nan
    options = {"dims": list(dims), "boundary": boundary, "edge_aware": edge_aware, "blend": 0.5}
    whole = image(values).wavelet.enhance(2 - (dims == "zyx"), sigma=1, **options)
    assert whole.dtype == "f4"
    assert_array_equal(np.isnan(whole), np.isnan(values))
    lazy = image(values, chunks).wavelet.enhance(2 - (dims == "zyx"), sigma=1, **options)
    assert_allclose(lazy, whole, atol=1e-5)


def test_it_is_lazy_and_runs_on_workers(sky, no_compute, cluster):
    with no_compute():
        lazy = image(sky, 40).assign_attrs(units="K").wavelet.enhance(edge_aware=True, blend=0.5)
    assert "units" not in lazy.attrs
    assert_allclose(lazy, image(sky).wavelet.enhance(edge_aware=True, blend=0.5), atol=1e-9)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
@pytest.mark.parametrize("edge_aware", [False, True])
def test_units_do_not_matter(sky, unit, edge_aware):
    results = (
        image((sky * u).astype("f4")).wavelet.enhance(edge_aware=edge_aware) for u in (1, unit)
    )
    assert_allclose(*results, atol=0.02)


def test_a_flat_image_stays_flat():
    assert_array_equal(image(np.full((40, 40), 3.0)).wavelet.enhance(blend=0.5), 0)


@pytest.mark.parametrize("options", [{"blend": 2}, {"gamma": 0}, {"k": -1}, {"weights": [1] * 9}])
def test_bad_arguments(sky, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        image(sky).wavelet.enhance(**options)


def test_the_command(sky, here):
    np.save("in.npy", sky)
    main(["enhance", "in.npy", "out.fits", "--edge-aware", "--weights", "2", "--plot"])
    wanted = image(sky).wavelet.enhance(edge_aware=True, weights=[2])
    assert_allclose(xwave.open_dataarray("out.fits"), wanted, atol=1e-9)
    assert (here / "out.png").exists()
