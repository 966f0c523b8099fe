"""One level of the default denoiser, against its definition in scipy.ndimage."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from xwave.denoising.constants import DESIGNS
from xwave.denoising.framelets import frame
from xwave.denoising.level import Level, filters_down, reach


def filtered(values, filters, step):
    for axis, taps in enumerate(filters):
        holes = np.zeros((len(taps) - 1) * step + 1)
        holes[::step] = taps
        values = ndimage.correlate1d(values, holes, axis)
    return values


def by_definition(image, sigma, factors, design, step, top):
    ndim, total = image.ndim, 0
    bands = list(itertools.product(frame(design.order), repeat=ndim))
    for band, factor in zip(bands[1:], factors[1:]):
        values = filtered(image, band, step)
        energy = filtered(
            (values / sigma / factor) ** 2, [[1 / design.box] * design.box] * ndim, step
        )
        capped = np.minimum(energy, design.bright)
        wide = filtered(capped, [[1 / design.wide] * design.wide] * ndim, step * design.box)
        if ndim > 1:  # each row takes the nearest of those in which the wide box is worked out
            rows, half = np.arange(len(image)), design.box // 2
            past = ((top + rows) // step + half) % design.box - half
            wide = wide.take(rows - past * step, axis=0, mode="clip")
        loss = np.minimum(np.minimum((design.kept / energy) ** 2, 1), design.texture / wide)
        total = total + filtered(values * loss, [taps[::-1] for taps in band], step)
    return total


@pytest.mark.parametrize("core", [(301,), (23, 71), (7, 9, 13)])
@pytest.mark.parametrize(("step", "top", "is_map"), [(1, 0, False), (2, -7, True)])
def test_the_noise_in_its_bands(rng, core, step, top, is_map):
    ndim, design = len(core), DESIGNS[len(core)]
    margin = reach(design, True) * step
    image = 1.3 * rng.normal(size=[n + 2 * margin for n in core])
    sigma = rng.uniform(0.8, 1.2, image.shape if is_map else (1,) * ndim)
    norms = [np.linalg.norm(taps) for taps in frame(design.order)]
    factors = np.prod(list(itertools.product(norms, repeat=ndim)), axis=1)

    level = Level(image[None], sigma[None], step, top, design, wide=True)
    for number in range(len(filters_down(design, ndim))):
        level.shrink(number, factors[None], level.no_parent())
    expected = by_definition(image, sigma, factors, design, step, top)
    assert_allclose(level.removed[0], expected[(slice(margin, -margin),) * ndim], atol=1e-12)
