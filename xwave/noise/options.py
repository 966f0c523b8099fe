"""What the user says of the noise. It is made at the accessor, and travels as one value."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks

Sigma = ArrayLike | xr.DataArray | xr.Dataset | str | None

PER_SCALE = "per_scale"
MODELS = ("auto", "gaussian", "poisson", "mixed")


@dataclass(frozen=True, eq=False)
class NoiseOptions:
    sigma: Sigma = None
    model: str = "auto"
    gain: ArrayLike = 1.0
    read_noise: float | None = None
    offset: ArrayLike = 0.0
    background: ArrayLike | None = None
    exposure: ArrayLike | None = None

    def __post_init__(self) -> None:
        _checks.choice("noise", self.model, MODELS)
        for name, value in (("gain", self.gain), ("offset", self.offset)):
            if not (_checks.has_unit(value) or hasattr(value, "shape") or np.ndim(value)):
                _checks.number(name, value, positive=name == "gain", signed=name == "offset")
        if not _checks.has_unit(self.read_noise):
            _checks.number("read_noise", self.read_noise or 0)
        if self.model == "gaussian" and self._stated:
            raise ValueError(
                "gain, read_noise, offset, background and exposure need noise='poisson' or "
                "noise='mixed'"
            )
        if self.sigma is not None and (self.counts or self._stated):
            raise ValueError("sigma does not go with photon noise; give gain and read_noise alone")
        if self.model != "auto" and (self.read_noise is None) == (self.model == "mixed"):
            raise ValueError(
                "read_noise goes with noise='mixed', and noise='mixed' needs read_noise"
            )

    @property
    def _stated(self) -> set[str]:
        """Which of the photon noise's numbers are not at their defaults."""
        defaults = {"gain": 1, "read_noise": None, "offset": 0}
        defaults |= {"background": None, "exposure": None}
        values = {name: getattr(self, name) for name in defaults}
        return {
            name
            for name, value in values.items()
            if hasattr(value, "__len__") or value != defaults[name]
        }

    @property
    def says_nothing(self) -> bool:
        return self.model == "auto" and self.sigma is None and not self._stated

    @property
    def known_gain(self) -> float | None:
        """A gain that was given alone, so that the offset is still to be measured."""
        alone = self.model == "auto" and self._stated == {"gain"}
        return float(self.gain) if alone and isinstance(self.gain, Real) else None

    @property
    def counts(self) -> bool:
        """Whether the photon noise is stated in full."""
        return self.model in ("poisson", "mixed") or bool(self._stated and not self.known_gain)
