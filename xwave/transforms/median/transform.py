"""The multiscale median transform: c_j is the median of 3×3 samples of c_{j−1}, 2^{j−1} apart.

It follows Starck, Murtagh, Pirenne & Albrecht, PASP 108 (1996), whose box doubles at each scale.
With holes instead, a deep scale costs no more than the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xwave.chunked.graph import Array
from xwave.kernels.atrous import LINEAR
from xwave.kernels.window import Window
from xwave.transforms.atrous import cascade
from xwave.transforms.atrous.transform import Atrous
from xwave.transforms.base import Response, Transform
from xwave.transforms.median.steps import medians

# By rank and scale: a third of what 0.27% of the coefficients of unit Gaussian noise exceed. That
# is their σ, but for their heavier tails. Simulated; deeper scales go on falling as the last does.
NOISE_LEVELS = {
    1: (1.093, 0.647, 0.510, 0.4015, 0.3104, 0.2406, 0.1866, 0.1435, 0.1115),
    2: (1.039, 0.397, 0.209, 0.1152, 0.0634, 0.0348, 0.0191),
    3: (1.013, 0.229, 0.0810, 0.0311, 0.0119),
}


@dataclass(frozen=True, eq=False)
class Median(Transform):
    name = "median"

    @cached_property
    def _linear(self) -> Atrous:
        """It has the same taps, so it shows what edges, gaps and correlation do to the noise."""
        return Atrous(self.dims, self.boundary, self.scales, "linear")

    def check(self, shape: Sequence[int], coords: xr.Coordinates) -> None:
        self._linear.check(shape, coords)

    def forward(self, array: Array) -> tuple[Sequence[Array], Array]:
        return cascade.planes(array, self.modes, cascade.Steps(LINEAR, levels=medians), self.scales)

    def noise_norm(self, scale: float) -> float:
        *_, before, last = known = NOISE_LEVELS[len(self.dims)]
        beyond = int(scale) - len(known)
        return last * (last / before) ** beyond if beyond > 0 else known[int(scale) - 1]

    def noise_response(self, scale: float) -> Response:
        return self._linear.noise_response(scale)

    def noise_reach(self, scale: float) -> int:
        return self._linear.noise_reach(scale)

    def noise_level(
        self, scale: float, window: Window, plane: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        factor = self.noise_norm(scale) / self._linear.noise_norm(scale)
        return self._linear.noise_level(scale, window, plane, sigma) * factor
