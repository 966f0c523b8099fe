"""Oracles and hypothesis strategies that several test files use."""

import os

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from hypothesis import settings
from hypothesis import strategies as st
from scipy import ndimage

B3 = np.array([1, 4, 6, 4, 1]) / 16
MODES = ["mirror", "reflect", "nearest", "wrap"]
EFFORT = 4 if os.environ.get("XWAVE_THOROUGH") else 1


def examples(count):
    """For a hypothesis test whose examples are slow."""
    return settings(max_examples=count * EFFORT)


def image(values, chunks=None):
    values = values if dask.is_dask_collection(values) else np.asanyarray(values)
    values = values if chunks is None else da.from_array(values, chunks)
    return xr.DataArray(values, dims=["t", "z", "y", "x"][-values.ndim :])


def scipy_atrous(values, scales, taps=B3, modes=None):
    """The definition, with dense filters: c_j = h*(m c) / h*m over the last len(modes) axes."""
    modes = modes or ["mirror"] * values.ndim
    valid = np.isfinite(values)
    smooth, details = np.where(valid, values.astype(float), np.nan), []
    for j in range(scales):
        holes = np.zeros((len(taps) - 1) * 2**j + 1)
        holes[:: 2**j] = np.divide(taps, np.sum(taps))
        total, weight = np.where(valid, smooth, 0), valid.astype(float)
        for axis, mode in enumerate(modes, values.ndim - len(modes)):
            total = ndimage.correlate1d(total, holes, axis, mode=mode)
            weight = ndimage.correlate1d(weight, holes, axis, mode=mode)
        coarser = np.where(valid, total / np.where(valid, weight, 1), np.nan)
        details.append(smooth - coarser)
        smooth = coarser
    return np.stack(details), smooth


def snr(truth, estimate):
    truth, estimate = np.asarray(truth, float), np.asarray(estimate, float)
    with np.errstate(divide="ignore"):  # an exact estimate scores infinity
        return 10 * np.log10(np.nansum(truth**2) / np.nansum((truth - estimate) ** 2))


@st.composite
def chunkings(draw, shape, most=3):
    """Ragged chunks, down to one sample."""
    cuts = [draw(st.sets(st.integers(0, n), max_size=most)) | {0, n} for n in shape]
    return tuple(tuple(np.diff(sorted(axis)).tolist()) for axis in cuts)


@st.composite
def cases(draw, smallest=1, dtypes=("f4", "f8"), ranks=(1, 2, 3), gaps=True):
    """Values with an optional batch axis, their chunks, and a boundary per transformed dim."""
    ndim = draw(st.sampled_from(ranks))
    longest = max({1: 200, 2: 45, 3: 13}[ndim], smallest)
    shape = draw(st.lists(st.integers(1, 3), max_size=1))
    shape += [draw(st.integers(smallest, longest)) for _ in range(ndim)]
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    values = rng.normal(50, 10, shape).astype(draw(st.sampled_from(dtypes)))
    if gaps and values.dtype.kind == "f":
        holes = rng.random(shape) < draw(st.sampled_from([0, 0, 0.01, 0.4]))
        values[holes] = rng.choice([np.nan, np.inf, -np.inf], holes.sum())
    modes = {dim: draw(st.sampled_from(MODES)) for dim in ["z", "y", "x"][-ndim:]}
    return values, draw(chunkings(shape, 3 if ndim < 3 else 2)), modes


class PeakBlocks(Callback):
    """The most bytes of task results that the local scheduler held at once."""

    peak = 0

    def _posttask(self, key, result, graph, state, worker):
        owners = {}
        for value in state["cache"].values():
            while isinstance(getattr(value, "base", None), np.ndarray):  # a view holds its base
                value = value.base
            owners[id(value)] = getattr(value, "nbytes", 0)
        self.peak = max(self.peak, sum(owners.values()))


def sky_header(style="cdelt"):
    from astropy.io import fits

    header = fits.Header(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
    )
    header.update(CRPIX1=40.5, CRPIX2=30.0)
    if style in ("cd", "sip"):
        header.update(CD1_1=-1e-3, CD1_2=2e-4, CD2_1=3e-4, CD2_2=1e-3)
    else:
        header.update(CDELT1=-1e-3, CDELT2=2e-3)
    if style == "sip":
        header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2)
        header.update(A_2_0=1e-4, A_1_1=2e-4, B_0_2=3e-4, B_2_0=1e-4)
    header.update({"crota": {"CROTA2": 20.0}, "pc": {"PC1_2": 0.2, "PC2_1": -0.3}}.get(style, {}))
    return header


def planes_of(result):
    """The arrays of a Dataset or a DataTree, finest first."""
    if isinstance(result, xr.Dataset):
        return [*result.detail, *([result.smooth] if "smooth" in result else [])]
    return [array for node in result.children.values() for array in node.data_vars.values()]


def moffat(half=15):
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    psf = (1 + (x * x + y * y) / 9) ** -2.5
    return psf / psf.sum()


def clouds(shape, width):
    """A smooth scene with a deviation of 1."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(7).normal(size=shape), width)
    return smooth / smooth.std()


def gained(truth, noisy, clean):
    """In dB."""
    return snr(truth, clean) - snr(truth, noisy)


def best_blur(truth, noisy):
    """What a Gaussian filter gains at its best width."""
    blurs = (ndimage.gaussian_filter(noisy.astype(float), w) for w in np.geomspace(0.5, 10, 17))
    return max(gained(truth, noisy, blur) for blur in blurs)
