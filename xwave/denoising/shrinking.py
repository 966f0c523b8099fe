"""The compiled pass of `local_wiener`: from one level of the image to the noise in some bands.

Those bands have the same filter from row to row, and share it both ways. Each stage keeps only the
rows that the next still needs, in a ring, so that little leaves the cache. See `kernels.rows`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from xwave.kernels.jit import jit, leaf
from xwave.kernels.rows import Across, across, add, combine, down, rounded

Triple = tuple[int, int, int]  # for the rows, the lines of a row, and the samples of a line


class Bands(NamedTuple):
    down: np.ndarray  # their shared filter
    up: np.ndarray  # and its mirror image
    analysis: Across
    synthesis: Across
    factors: np.ndarray  # by element and band: σ of a pixel, over the band's
    first: int  # 1 if the first is the smooth band, which is kept whole


class Parent(NamedTuple):
    """The same bands of the next coarser level."""

    loss: np.ndarray  # 1 − gain, before the wide box has its say; by element, band and row
    width: int  # of a line of that
    beyond: Triple  # how far it starts before this level's loss
    bits: Triple  # by how many it is decimated


class Box(NamedTuple):
    """A mean over the rows of a ring, and along them."""

    rings: np.ndarray  # one for each band
    down: np.ndarray
    across: Across


class Layout(NamedTuple):
    length: int  # of a row of the image
    width: int  # of a line
    step: int  # between the taps
    top: int  # the number of the image's first row, in the whole level
    every: int  # the wide box changes so slowly that it is worked out in only one of so many rows
    lag: int  # the rows of energies that come before the first that is shrunk
    shift: int  # and the samples of a row


class Rule(NamedTuple):
    """See `Design`."""

    kept: np.floating
    dropped: np.floating
    texture: np.floating
    bright: np.floating


class Room(NamedTuple):
    values: np.ndarray  # a ring for each band
    energies: np.ndarray  # and another
    most: np.ndarray  # a row for each band: the loss that the wide box allows
    sums: np.ndarray  # one ring, of the noise in all the bands
    spare: np.ndarray  # four rows
    starts: np.ndarray  # see `rows.down`


@leaf
def _square(values: np.ndarray, factor: float, sigma: np.ndarray, out: np.ndarray) -> None:
    """In units of the noise, and bounded. `sigma` has one value, or one a sample."""
    most, scale, is_map = np.float32(1e12), factor / sigma[0], sigma.size > 1
    for i in range(out.size):
        value = values[i] * (factor / sigma[i] if is_map else scale)
        out[i] = value * value if value * value < most else most


@leaf
def _mean(box: Box, band: int, last: int, length: int, room: Room, out: np.ndarray) -> None:
    """Of the rows up to the `last`, which have that `length`."""
    down(box.rings[band], last, box.down, room.starts, room.spare[0, : rounded(length)])
    across(box.across, 0, room.spare[0], length, room.spare[1], out)


@leaf
def _widen(
    wide: Box, band: int, count: int, energy: np.ndarray, length: int, rule: Rule, room: Room
) -> None:
    """Take one more row into the wide box, which has had `count`."""
    capped, most = wide.rings[band, count % wide.rings.shape[1]], room.most[band]
    for i in range(rounded(length)):
        capped[i] = energy[i] if energy[i] < rule.bright else rule.bright
    _mean(wide, band, count, length, room, most)
    for i in range(rounded(length - 2 * wide.across.shift)):
        most[i] = rule.texture / most[i]


@leaf
def _from_parent(
    parent: Parent, element: int, band: int, row: int, length: int, width: int, out: np.ndarray
) -> None:
    """Its loss above a row of that `length`, whose lines have that `width`."""
    (rows, lines, samples), bits = parent.beyond, parent.bits
    whole, count = (
        parent.loss[element, band, (row + rows) >> bits[0]],
        rounded((length - 1) % width + 1),
    )
    for line in range((length - 1) // width + 1):
        own, above = whole[((line + lines) >> bits[1]) * parent.width :], out[line * width :]
        even, odd = own[samples >> bits[2] :], own[(samples + 1) >> bits[2] :]
        if bits[2]:
            for i in range(count // 2):
                above[2 * i], above[2 * i + 1] = even[i], odd[i]
        else:
            for i in range(count):
                above[i] = even[i]


@leaf
def _shrink(
    rule: Rule,
    values: np.ndarray,
    energy: np.ndarray,
    most: np.ndarray,
    above: np.ndarray,
    loss: np.ndarray,
) -> None:
    """One row's `loss`. That of the parent `above` it gives way to the noise in its values."""
    kept, dropped, one = rule.kept, rule.dropped, np.float32(1)
    for i in range(loss.size):
        ratio = (kept + (dropped - kept) * above[i]) / energy[i]
        loss[i] = own = ratio * ratio if ratio * ratio < one else one
        above[i] = values[i] * (most[i] if most[i] < own else own)


@partial(jit, _nrt=False)  # counting the references to so many rows would double its time
def add_noise(
    image: np.ndarray,
    sigma: np.ndarray,
    bands: Bands,
    parent: Parent,
    box: Box,
    wide: Box,
    layout: Layout,
    rule: Rule,
    room: Room,
    loss: np.ndarray,
    total: np.ndarray,
) -> None:
    """To `total`. If no child needs the `loss`, that may have room for just one row."""
    length, width, step, top, every, lag, shift = layout
    spare, result, columns, noise = room.spare[0], room.spare[1], room.spare[2], room.spare[3]
    reach, half, pitch = len(bands.down) // 2, len(box.down) // 2, image.shape[2]
    analysed = length - 2 * bands.analysis.shift
    boxed = analysed - 2 * box.across.shift
    shrunk = boxed - 2 * shift
    restored = rounded(shrunk - 2 * bands.synthesis.shift)
    # Rows that are no whole number of steps apart never meet.
    for element, phase in np.ndindex(len(image), step):
        for row in range(len(range(phase, image.shape[1] - 2 * reach * step, step))):
            own = phase + row * step
            for k in range(len(bands.down)):
                room.starts[k] = (own + k * step) * pitch
            combine(columns[: rounded(length)], image[element].reshape(-1), room.starts, bands.down)
            level = sigma[element, (own + reach * step) % sigma.shape[1]]
            level = level[bands.analysis.shift % level.size :]

            # The rows that can now be averaged and shrunk trail this one.
            averaged, middle, done = row - half, row - half - lag, row - 2 * (half + lag)
            place, sums = (top + own) // step + reach - half, room.sums[done % len(room.sums)]
            for i in range(restored):
                sums[i] = 0
            for band in range(bands.first, len(room.values)):
                values, energies = room.values[band], room.energies[band]
                across(bands.analysis, band, columns, length, spare, values[row % len(values)])
                squares = box.rings[band, row % len(box.down), : rounded(analysed)]
                _square(values[row % len(values)], bands.factors[element, band], level, squares)
                if averaged < half:
                    continue
                energy = energies[averaged % len(energies)]
                _mean(box, band, row, analysed, room, energy)
                if place % every == 0:
                    _widen(wide, band, place // every, energy, boxed, rule, room)
                if done < 0:
                    continue
                _from_parent(parent, element, band, phase + done * step, shrunk, width, noise)
                _shrink(
                    rule,
                    values[middle % len(values), box.across.shift + shift :],
                    energies[middle % len(energies), shift:],
                    room.most[band, shift - wide.across.shift :],
                    noise,
                    loss[element, band, (phase + done * step) % loss.shape[2], : rounded(shrunk)],
                )
                across(bands.synthesis, band, noise, shrunk, spare, result)
                add(result, sums[:restored])

            if done >= 2 * reach:
                down(room.sums, done, bands.up, room.starts, result[:restored])
                add(result, total[element, phase + (done - 2 * reach) * step, :restored])
