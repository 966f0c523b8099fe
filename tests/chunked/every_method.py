"""Each method that exchanges halos or takes a statistic, as a function of an image."""

import numpy as np
from helpers import moffat

import xwave


def sky():
    """Two bands, with a gap that fills one block in chunks of (48, 56, 1)."""
    values = xwave.datasets.sky((130, 151)).image.to_numpy()[..., None] * np.float32([1, 2])
    values[45:99, 50:115] = np.nan
    return values, ["y", "x", "band"], (48, 56, 1)


def filtered(transform, *arguments, **options):
    return transform.wavelet.filter(*arguments, **options).wavelet.reconstruct()


METHODS = {
    "atrous": lambda a: a.wavelet.atrous(3, boundary={"x": "wrap"}).detail,
    "deep": lambda a: a.wavelet.atrous(9).detail,
    "second": lambda a: a.wavelet.atrous(3, generation=2).wavelet.reconstruct(),
    "default": lambda a: a.wavelet.denoise(),
    "wiener": lambda a: a.wavelet.denoise("hierarchical_wiener", scales=3, positive=True),
    "passes": lambda a: a.wavelet.denoise("hierarchical_threshold", scales=3),
    "a map": lambda a: a.wavelet.denoise("soft", scales=2, sigma=np.ones(a.shape)),
    "a model": lambda a: a.wavelet.denoise("hard", scales=2, sigma=a.wavelet.measure_noise()),
    "counts": lambda a: a.wavelet.denoise("hard", scales=2, noise="poisson"),
    "noise": lambda a: a.wavelet.estimate_noise(),
    "support": lambda a: a.wavelet.atrous(2).wavelet.support(),
    "variance": lambda a: a.wavelet.atrous(2).wavelet.variance().detail,
    "compare": lambda a: xwave.compare(a, a + 1, 2).scale_mse,
    "iterative": lambda a: filtered(a.wavelet.atrous(2), "iterative", iterations=2),
    "enhance": lambda a: a.wavelet.enhance(3, blend=0.5),
    "deconvolve": lambda a: a.wavelet.deconvolve(moffat(3), iterations=3),
    "segment": lambda a: a.wavelet.segment(scales=2),
    "background": lambda a: a.wavelet.background(8),
    "model": lambda a: a.wavelet.model({"x": [55.5], "y": [20], "flux": [9]}, psf=3),
    "fourier": lambda a: a.wavelet.fourier(2, boundary="wrap").wavelet.reconstruct(),
    "pyramid": lambda a: filtered(a.wavelet.pyramid(2), "soft", sigma=1),
    "cwt": lambda a: a.wavelet.cwt([1, 2], angles=2).wavelet.reconstruct(),
    "dwt": lambda a: filtered(a.wavelet.dwt(2, mode="periodization"), "hierarchical_wiener"),
    "median": lambda a: filtered(a.wavelet.median(3), "hard"),
    "swt": lambda a: filtered(a.wavelet.swt(2, boundary={"x": "wrap"}), "soft"),
    "inpaint": lambda a: a.wavelet.inpaint(3),
    "despike": lambda a: a.wavelet.despike(k=3),
    "destripe": lambda a: (a + a[0]).wavelet.destripe("y"),
    "lifting": lambda a: a.wavelet.lifting(2).wavelet.reconstruct(),
}
