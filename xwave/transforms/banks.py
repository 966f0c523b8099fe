"""What the transforms by a low-pass and a high-pass filter share, decimated or not."""

import itertools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pywt

from xwave.kernels.separable import cascaded
from xwave.kernels.window import outer
from xwave.transforms.base import Bands, Response, Transform, frequencies_for, power_of

Wavelet: TypeAlias = str | pywt.Wavelet | Sequence[Sequence[float]]  # a name, or a filter bank


def bank_of(wavelet: Wavelet) -> pywt.Wavelet:
    return pywt.Wavelet(wavelet) if isinstance(wavelet, str) else pywt.Wavelet("own", wavelet)


def checked_wavelet(wavelet: Wavelet) -> Wavelet:
    """As attrs can hold it."""
    if isinstance(wavelet, pywt.Wavelet):
        wavelet = wavelet.name if wavelet.family_name else wavelet.filter_bank
    try:
        bank_of(wavelet)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"unknown wavelet {wavelet!r}; give a pywt.Wavelet or the name of one, such "
            "as 'haar', 'db2', 'sym8' or 'bior4.4': see pywt.wavelist(kind='discrete')"
        ) from error
    return wavelet


@dataclass(frozen=True, eq=False)
class Banded(Transform):
    """A band's name has a letter for each axis: a for the low-pass, and d for the high-pass."""

    @abstractmethod
    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        """The low-pass and the high-pass, away from the edges."""

    @property
    def _keys(self) -> list[str]:
        return ["".join(key) for key in itertools.product("ad", repeat=len(self.dims))]

    @property
    def bands(self) -> Bands:
        return self.band_dim or "band", self._keys[1:]

    def noise_norm(self, scale: float) -> np.ndarray:
        filters = dict(zip("ad", self._filters()))
        finer = [filters["a"]] * (int(scale) - 1)
        norms = {key: np.linalg.norm(cascaded([*finer, last])) for key, last in filters.items()}
        return np.array([np.prod([norms[letter] for letter in key]) for key in self._keys[1:]])

    def noise_response(self, scale: float) -> Response:
        along, (low, high) = frequencies_for(len(self.dims), int(scale) - 1), self._filters()
        finer = [low] * (int(scale) - 1)
        powers = {
            key: power_of(cascaded([*finer, last]), along) for key, last in zip("ad", (low, high))
        }
        return [along] * len(self.dims), [
            outer(powers[letter] for letter in key) for key in self._keys[1:]
        ]
