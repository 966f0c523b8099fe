"""`enhance` against watroo, and the ringing of the two generations."""

from functools import partial

import numpy as np
import xarray as xr
from harness import in_memory, main, race, report


def whitening() -> None:
    import watroo

    image = in_memory(2048)
    for edges, k in ((False, 0), (True, 0), (False, None)):
        theirs = partial(
            watroo.wow,
            image.to_numpy(),
            bilateral=1 if edges else None,
            denoise_coefficients=[] if k == 0 else [5, 2] + [1] * 7,
        )
        ours = partial(image.wavelet.enhance, k=k, edge_aware=edges, boundary="reflect")
        lazy = partial(image.chunk(1024).wavelet.enhance, **ours.keywords)
        times = race(3, ours=ours, theirs=theirs, chunked=lambda lazy=lazy: lazy().compute())
        apart = np.abs(ours().to_numpy() - theirs()[0])
        report(
            f"edge_aware={edges}, k={k}",
            f"{times['theirs'] / times['ours']:.1f}× as fast | "
            f"in chunks {times['theirs'] / times['chunked']:.1f}× | "
            f"median difference {np.median(apart):.0e}",
        )


def ringing() -> None:
    """The darkest pixel, in σ, once a noiseless star of σ = 1 px is thresholded at 5σ."""
    r = np.hypot(*np.ogrid[-128:128, -128:128])
    for peak in (10, 30, 100):
        star = xr.DataArray(peak * np.exp(-(r**2) / 2)).wavelet
        cleaned = (star.denoise("hard", k=5, sigma=1, generation=each) for each in (1, 2))
        report(f"a peak of {peak}σ", " | ".join(f"{float(clean.min()):+.3f}" for clean in cleaned))


if __name__ == "__main__":
    main(whitening, ringing)
