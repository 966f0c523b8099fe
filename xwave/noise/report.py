"""What has been measured, and what is uncertain, in words."""

from collections import Counter

import numpy as np

from xwave import _checks
from xwave.noise.records import Cell, Model, Uncertain

# What is wrong, and what to give: as an argument, and as a flag of the command.
_REMEDIES = {
    Uncertain.CORRELATED: (
        "the noise looks correlated, but so might the image, so noise may be left in",
        "If it is correlated, give sigma='per_scale'",
        "If it is correlated, give --sigma per_scale",
    ),
    Uncertain.HIDDEN: (
        "no place shows the noise alone, so its level is a guess",
        "Give sigma= if you know it",
        "Give --sigma or --weight if you know it",
    ),
    Uncertain.LONE_PIXELS: (
        "lone pixels may be hot ones or stars, and are kept",
        "If they are hot, mask them with open_dataarray(mask=)",
        "If they are hot, give --mask",
    ),
}


class Report:
    """It takes cells as they come, and keeps only the ranges of their numbers."""

    def __init__(self, cells: np.ndarray | None = None) -> None:
        self._ranges: dict[str, tuple[float, float]] = {}
        self._areas: Counter[object] = Counter()
        if cells is not None:
            self.add(cells)

    def add(self, cells: np.ndarray) -> None:
        """Other tables than that of the noise add nothing."""
        for cell in (each for each in cells.flat if isinstance(each, Cell)):
            self._areas["seams"] += len(cell.models) > 1
            self._areas["outliers"] += cell.outliers is not None
            for area, model in zip(cell.areas, cell.models):
                self._add_frame(area, model)

    def _add_frame(self, area: int, model: Model) -> None:
        self._areas.update(dict.fromkeys(["all", *model.uncertain], area))
        self._areas["uneven"] += model.rms is not None and not model.counts
        numbers = {"sigma": [model.sigma] if area else []}
        if not model.is_white:
            numbers["width"] = list(model.correlation[1:])
        if model.has_gain:
            kind = "counts" if model.counts else "photons"
            numbers |= {f"{kind} gain": [model.gain], f"{kind} offset": [model.offset]}
        for name, values in numbers.items():
            if ends := [*values, *self._ranges.get(name, ())]:
                self._ranges[name] = min(ends), max(ends)

    def _range(self, name: str) -> str:
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in self._ranges.get(name, (0,))))

    @property
    def is_empty(self) -> bool:
        return not self._areas

    def in_words(self) -> str:
        words = []
        if "width" in self._ranges:
            words.append(f"correlated, as if smoothed by σ = {self._range('width')} px")
        if self._areas["uneven"]:
            words.append("uneven over the image")
        for kind, name in (("photons", "photon noise"), ("counts", "counts")):
            if f"{kind} gain" in self._ranges:
                gain, offset = self._range(f"{kind} gain"), self._range(f"{kind} offset")
                raw = kind == "counts" and (gain, offset) == ("1", "0")
                words.append("raw counts" if raw else f"{name} of gain {gain} and offset {offset}")
        words = words or ["white and even"]
        if self._areas["seams"]:
            words.append("with seams between frames")
        if self._areas["outliers"]:
            words.append("with hot or cold pixels")
        return "; ".join([f"σ = {self._range('sigma')}", *words])

    def warn(self, for_command: bool = False) -> None:
        for reason, (fault, argument, flag) in _REMEDIES.items():
            if area := self._areas[reason]:
                share = np.clip(area / self._areas["all"], 0.01, 1)
                remedy = (
                    flag if for_command else f"{argument}; measure_noise().uncertain shows where"
                )
                _checks.warn(f"in {share:.0%} of the image {fault}. {remedy}")
