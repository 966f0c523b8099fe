"""Sources between their fit and their photometry."""

from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    groups: np.ndarray  # each one's seed, and those fitted with it
    at: np.ndarray  # its place, which makes its id
    fits: np.ndarray  # relative to the seed
    significance: np.ndarray
    ceilings: np.ndarray  # from which its samples are saturated
    touching: np.ndarray
    parted: np.ndarray  # whether it shares its seed
    glared: np.ndarray  # whether a star's speckles could be as bright there

    @property
    def which(self) -> np.ndarray:
        return self.groups[:, 0].copy()

    def only(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(each[chosen] for each in self))

    def replaced(self, others: "Rows") -> "Rows":
        """With `others` instead of those that have their seeds; in the order of the seeds."""
        kept = self.only(~np.isin(self.which, others.which))
        rows = Rows(*map(np.concatenate, zip(kept, others)))
        return rows.only(np.argsort(rows.which, kind="stable"))

    def in_parts(self, fits: np.ndarray, places: np.ndarray) -> "Rows":
        """`fits` and `places` are by row and part."""
        rows = self.only(np.repeat(np.arange(len(fits)), fits.shape[1]))
        every = np.ones_like(rows.parted)
        at, fits = (each.reshape(-1, each.shape[-1]) for each in (places, fits))
        return rows._replace(at=at, fits=fits, touching=every, parted=every)
