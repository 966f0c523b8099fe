"""Lifting steps, in place: even samples become the approximation, and odd ones the detail."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    """predict: odd[i] −= Σ taps[k]·even[i + offset + k]. update: even[i] += the same of odd.

    scale: even and odd are multiplied by the two taps.
    """

    kind: str
    taps: tuple[float, ...]
    offset: int = 0


def reach(steps: Sequence[Step]) -> int:
    """In pairs of samples."""
    return sum(
        max(-s.offset, s.offset + len(s.taps) - 1, 0) + 1 for s in steps if s.kind != "scale"
    )


def lift(block: np.ndarray, axis: int, steps: Sequence[Step], sign: int) -> None:
    """Apply the steps along `axis`, with mirrored ends; or, with `sign` −1, undo them.

    Integers take each step rounded, as in JPEG 2000, and so come back exactly.
    """
    line = np.moveaxis(block, axis, -1)
    size, integer = line.shape[-1], block.dtype.kind == "i"
    for kind, taps, offset in steps[::sign] if size > 1 else ():
        if kind == "scale":
            line[..., 0::2] *= taps[0] ** sign
            line[..., 1::2] *= taps[1] ** sign
            continue
        parity = int(kind == "predict")
        target = line[..., parity::2]
        count = target.shape[-1]
        # A mirror keeps even samples even and odd ones odd.
        at = (2 * np.arange(offset, offset + count + len(taps) - 1) + 1 - parity) % (2 * size - 2)
        source = line[..., np.minimum(at, 2 * size - 2 - at)]
        change = sum(tap * source[..., k : k + count] for k, tap in enumerate(taps))
        if integer:
            with np.errstate(invalid="ignore"):
                change = np.floor(change + 0.5 * (1 - parity)).astype(np.int64).astype(block.dtype)
        (np.add if (sign > 0) != bool(parity) else np.subtract)(target, change, out=target)
