"""What the user says of the noise. It is made at the accessor, and travels as one value."""

from dataclasses import dataclass

import xarray as xr
from numpy.typing import ArrayLike

from xwave import _checks

Sigma = ArrayLike | xr.DataArray | str | None

PER_SCALE = "per_scale"
MODELS = ("gaussian", "poisson", "mixed")


@dataclass(frozen=True, eq=False)
class NoiseOptions:
    sigma: Sigma = None
    model: str = "gaussian"
    gain: float = 1.0
    read_noise: float | None = None
    offset: float = 0.0

    def __post_init__(self) -> None:
        _checks.choice("noise", self.model, MODELS)
        _checks.number("gain", self.gain, positive=True)
        _checks.number("offset", self.offset, signed=True)
        if not self.counts:
            if (self.gain, self.read_noise, self.offset) != (1, None, 0):
                raise ValueError(
                    "gain, read_noise and offset need noise='poisson' or noise='mixed'"
                )
            return
        if self.sigma is not None:
            raise ValueError(
                f"sigma does not go with noise={self.model!r}; give gain and read_noise"
            )
        if (self.read_noise is None) == (self.model == "mixed"):
            raise ValueError(
                "read_noise goes with noise='mixed', and noise='mixed' needs read_noise"
            )
        _checks.number("read_noise", self.read_noise or 0)

    @property
    def counts(self) -> bool:
        return self.model != "gaussian"
