"""One level of a tile of `local_wiener`, laid out for `shrinking`."""

import itertools

import numpy as np

from xwave.denoising import shrinking
from xwave.denoising.constants import Design
from xwave.denoising.framelets import frame
from xwave.denoising.shrinking import Bands, Box, Layout, Parent, Room, Rule
from xwave.kernels import rows
from xwave.kernels.rows import Across
from xwave.kernels.separable import Taps
from xwave.kernels.window import trailing


def _wide_reach(design: Design, wide: bool) -> int:
    return wide * (design.wide * design.box // 2)


def reach(design: Design, wide: bool) -> int:
    """In steps: there and back, and through the boxes."""
    return design.order + design.box // 2 + _wide_reach(design, wide)


def filters_down(design: Design, ndim: int) -> tuple[Taps, ...]:
    """A signal is one row, and needs none."""
    return frame(design.order) if ndim > 1 else ((1.0,),)


class Level:
    """Its arrays have one batch axis."""

    def __init__(
        self, image: np.ndarray, sigma: np.ndarray, step: int, top: int, design: Design, wide: bool
    ) -> None:
        """The image has a margin of `reach`, and its first row is number `top` of the whole level.

        `sigma` has its shape, or one value for each element.
        """
        self._shape, self._dtype, self._ndim = image.shape, image.dtype, image.ndim - 1
        self._downs, self._reach = filters_down(design, self._ndim), reach(design, wide) * step
        self._image, sigma = rows.of(image), sigma.astype(image.dtype, copy=False)
        self._sigma = (
            rows.of(sigma) if sigma.shape == image.shape else sigma.reshape(-1, 1, 1).copy()
        )

        length, width = image[0].size // self._image.shape[1], image.shape[-1]
        margin = _wide_reach(design, wide)
        every, lag = (design.box, margin) if wide and self._ndim > 1 else (1, 0)
        shift = margin * step * (1 + width * (self._ndim > 2))
        self._layout = Layout(length, width, step, top, every, lag, shift)
        limits = design.kept, design.dropped, design.texture if wide else np.inf, design.bright
        self._rule = Rule(*np.array(limits, image.dtype))

        filters = list(itertools.product(frame(design.order), repeat=max(self._ndim - 1, 1)))
        self._analysis = Across.of(filters, step, width, image.dtype)
        self._synthesis = self._analysis._replace(taps=self._analysis.taps[..., ::-1].copy())
        self._box, self._wide = (
            self._box_of(design.box, 1),
            self._box_of(design.wide if wide else 1, design.box),
        )
        count = len(filters)
        self._room = Room(
            values=self._blank(count, design.box // 2 + lag + 1),
            energies=self._blank(count, lag + 1),
            most=self._blank(count),
            sums=self._blank(len(self._downs[0])),
            spare=self._blank(4),
            starts=np.zeros(max(design.wide, design.box, design.order + 1), np.int64),
        )
        self._loss = self._blank(len(image), count, 1)
        self._removed = self._blank(*self._image.shape[:2])

    def _blank(self, *shape: int) -> np.ndarray:
        return rows.blank(shape, self._layout.length, self._dtype)

    def _box_of(self, taps: int, spread: int) -> Box:
        bands, axes, _ = self._analysis.taps.shape
        count, apart = taps if self._ndim > 1 else 1, spread * self._layout.step
        across = Across.of([[(1 / taps,) * taps] * axes], apart, self._layout.width, self._dtype)
        return Box(self._blank(bands, count), np.full(count, 1 / count, self._dtype), across)

    def as_parent(self, beyond: int, bits: int) -> Parent:
        """From now on, it keeps the loss of its bands for that."""
        self._loss = self._blank(*self._loss.shape[:2], self._image.shape[1])
        triples = ((n * (self._ndim > 1), n * (self._ndim > 2), n) for n in (beyond, bits))
        return Parent(self._loss, self._layout.width, *triples)

    def no_parent(self) -> Parent:
        """One that has lost nothing: a row of zeros, decimated so far that it lies above all."""
        return Parent(np.zeros_like(self._loss), 0, (0, 0, 0), (62, 0, 0))

    def shrink(self, number: int, factors: np.ndarray, parent: Parent) -> None:
        """The bands that have that one of `filters_down`. See `Levels.band_factors`."""
        down = np.array(self._downs[number], self._dtype)
        own = (1 / factors.reshape(len(factors), len(self._downs), -1)[:, number]).astype(
            self._dtype, "C"
        )
        bands = Bands(
            down, down[::-1].copy(), self._analysis, self._synthesis, own, int(number == 0)
        )
        plan = self._box, self._wide, self._layout, self._rule, self._room
        shrinking.add_noise(
            self._image, self._sigma, bands, parent, *plan, self._loss, self._removed
        )

    @property
    def removed(self) -> np.ndarray:
        """The noise in the bands so far, without the image's margin."""
        whole = self._removed[..., : self._layout.length].reshape(self._shape)
        return whole[trailing([slice(-2 * self._reach)] * self._ndim)]
