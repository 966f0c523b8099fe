"""The lifting scheme: a decimated transform from predict and update steps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.kernels.window import Span, Trailing, Window, as_float, float_type, trailing
from xwave.transforms.decimated.levels import Separable
from xwave.transforms.decimated.lifting_steps import Step, lift, reach

MAX_STEPS = 32  # and taps in one

_R2, _R3, _ZETA = math.sqrt(2), math.sqrt(3), 1.149604398860241
# Scaled so that, away from the edges, they give what PyWavelets gives.
SCHEMES = {
    "haar": [Step("predict", (1,)), Step("update", (1 / 2,)), Step("scale", (_R2, -1 / _R2))],
    "cdf53": [
        Step("predict", (1 / 2,) * 2),
        Step("update", (1 / 4,) * 2, -1),
        Step("scale", (_R2, -1 / _R2)),
    ],
    "cdf97": [
        Step("predict", (1.586134342059924,) * 2),
        Step("update", (-0.052980118572961,) * 2, -1),
        Step("predict", (-0.882911075530934,) * 2),
        Step("update", (0.443506852043971,) * 2, -1),
        Step("scale", (_ZETA, -1 / _ZETA)),
    ],
    "db2": [
        Step("update", (_R3,)),
        Step("predict", ((_R3 - 2) / 4, _R3 / 4), -1),
        Step("update", (-1,), 1),
        Step("scale", ((_R3 - 1) / _R2, -(_R3 + 1) / _R2)),
    ],
}


def _checked_step(step: object) -> Step:
    if not isinstance(step, tuple | list) or len(step) not in (2, 3):
        raise ValueError(
            f"a step is ('predict' or 'update', taps) or (kind, taps, offset), got {step!r}"
        )
    kind = _checks.choice("kind of step", step[0], ("predict", "update", "scale"))
    taps = _checks.numbers("a step's taps", step[1])
    if taps.size > MAX_STEPS or (kind == "scale" and (taps.size != 2 or not taps.all())):
        raise ValueError(
            f"a step has at most {MAX_STEPS} taps, and 'scale' two that are not 0; got {step!r}"
        )
    centred = -((taps.size - (kind == "predict")) // 2)
    offset = (
        _checks.whole("a step's offset", step[2], -MAX_STEPS, MAX_STEPS)
        if len(step) == 3
        else centred
    )
    return Step(kind, tuple(taps.tolist()), offset)


@dataclass(frozen=True, eq=False)
class Lifting(Separable):
    name = "lifting"

    scheme: str | Sequence[Step] = "cdf53"
    integer: str | None = None  # the image's dtype, if the transform is to be lossless

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.scheme, tuple | list):
            _checks.choice("scheme", self.scheme, SCHEMES)
        elif 1 <= len(self.scheme) <= MAX_STEPS:
            self._set(scheme=[_checked_step(step) for step in self.scheme])
        else:
            raise ValueError(f"a scheme has 1 to {MAX_STEPS} steps, got {len(self.scheme)}")
        if self.integer and np.dtype(self.integer).kind not in "biu":
            raise TypeError(f"integer=True needs integer data, got {self.integer}; round it first")

    @property
    def _steps(self) -> list[Step]:
        steps = SCHEMES[self.scheme] if isinstance(self.scheme, str) else self.scheme
        return [step for step in steps if step.kind != "scale" or not self.integer]

    def _halved(self, size: int, axis: int) -> int:
        return (size + 1) // 2

    def _centre(self, axis: int) -> float:
        return 0.5

    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        middle = 2 * reach(self._steps) + 2
        impulses = np.eye(2 * middle + 2)
        lift(impulses, 0, self._steps, 1)
        return impulses[middle], impulses[middle + 1]

    def _most_levels(self) -> int:
        return min(self.shape).bit_length() - 1

    def _dtype(self, dtype: np.dtype) -> np.dtype:
        if not self.integer or dtype.kind == "f":
            return float_type(dtype)
        small = np.dtype(self.integer).itemsize <= 2 and self.scheme in ("haar", "cdf53")
        return np.dtype(np.int32 if small else np.int64)

    def _samples_for(self, coefficients: Span, size: int, axis: int) -> Span:
        span = Span.of(size, "mirror", 2 * coefficients.start, 2 * coefficients.stop)
        return span.grown(2 * reach(self._steps))

    def _coefficients_for(self, samples: Span, size: int, axis: int) -> Span:
        return Span.of(size, "mirror", samples.start // 2, (samples.stop + 1) // 2).grown(
            reach(self._steps)
        )

    def _analyse(self, window: Window, block: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        ndim, dtype = len(window), self._dtype(block.dtype)
        block = np.array(as_float(block) if dtype.kind == "f" else block, dtype)
        for axis in range(-ndim, 0):
            lift(block, axis, self._steps, 1)
        firsts = [
            2 * s.start - self._samples_for(s, sizes[a], a).held[0][0] for a, s in enumerate(window)
        ]
        # An odd length has one detail fewer, and a 0 in its place.
        block = np.pad(
            block, [(0, 0)] * (block.ndim - ndim) + [(0, n % 2) for n in block.shape[-ndim:]]
        )
        core = block[
            trailing((slice(f, f + 2 * (s.stop - s.start)) for f, s in zip(firsts, window)))
        ]
        return np.stack([core[_of_band(key)] for key in self._keys])

    def _synthesise(
        self, window: Window, parts: Sequence[np.ndarray | None], sizes: Sequence[int]
    ) -> np.ndarray:
        ndim, model = len(window), next(part for part in parts if part is not None)
        block = np.zeros(
            model.shape[:-ndim] + tuple(2 * n for n in model.shape[-ndim:]), model.dtype
        )
        for key, part in zip(self._keys, parts):
            block[_of_band(key)] = 0 if part is None else part
        firsts = [
            2 * self._coefficients_for(s, sizes[a], a).held[0][0] for a, s in enumerate(window)
        ]
        block = block[trailing((slice(s.size - f) for f, s in zip(firsts, window)))]
        for axis in reversed(range(-ndim, 0)):
            lift(block, axis, self._steps, -1)
        return block[trailing((slice(s.start - f, s.stop - f) for f, s in zip(firsts, window)))]

    def inverse(
        self, details: Mapping[float, Array], smooth: Array | None, weights: Sequence[float]
    ) -> Array:
        image = super().inverse(details, smooth, weights)
        if image.dtype.kind == "f" or smooth is None or len(details) < self.scales:
            return image
        if np.dtype(self.integer).itemsize < 8:  # edited planes may overshoot the type
            limits = np.iinfo("uint8" if self.integer == "bool" else str(self.integer))
            image = np.clip(image, limits.min, limits.max)
        return image.astype(self.integer)


def _of_band(key: str) -> Trailing:
    return (..., *(slice(letter == "d", None, 2) for letter in key))
