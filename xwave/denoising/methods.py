"""The denoising methods: one entry each, for the accessor, the command's help and the errors.

Help must be quick, so a method imports its arithmetic only when it runs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from xwave import _checks
from xwave.denoising import rules
from xwave.denoising.rules import Rule

if TYPE_CHECKING:
    from xwave.chunked.graph import Array
    from xwave.denoising.blocks import Job
    from xwave.noise.propagation.noise import Noise
    from xwave.transforms.atrous.transform import Atrous
    from xwave.transforms.decomposition import Decomposition

MAX_ITERATIONS = 100


@dataclass(frozen=True)
class Settings:
    method: Method
    k: tuple[float, ...]
    iterations: int = 6
    positive: bool = False

    def __post_init__(self) -> None:
        _checks.whole("iterations", self.iterations, 0, MAX_ITERATIONS)


@dataclass(frozen=True)
class Method(ABC):
    summary: str

    # Whether it filters the planes of a transform only as a last resort, and the image if it can.
    needs_image = False

    @property
    def ignores(self) -> set[str]:
        """The arguments of `denoise` that have no effect on it."""
        return {"iterations"}

    def reach(self, transform: Atrous, settings: Settings) -> int:
        """The halo that `on_image` needs."""
        return transform.noise_reach(transform.scales)

    @abstractmethod
    def on_image(self, job: Job, settings: Settings) -> Array:
        """From chunk to clean chunk, keeping no planes."""

    @abstractmethod
    def on_planes(self, planes: Decomposition, noise: Noise, settings: Settings) -> Decomposition:
        """On the planes of any transform."""


@dataclass(frozen=True)
class ByRule(Method):
    rule: Rule

    @property
    def ignores(self) -> set[str]:
        return {"iterations", "k"} if self.rule.steady else {"iterations"}

    def on_image(self, job: Job, settings: Settings) -> Array:
        return job.by_rule(self.rule)

    def on_planes(self, planes: Decomposition, noise: Noise, settings: Settings) -> Decomposition:
        from xwave.denoising import filtering

        return filtering.by_rule(planes, self.rule, noise, settings.k)


class Hard(ByRule):
    """It has a kernel of its own, which thresholds the rows as they stream through the scales."""

    def on_image(self, job: Job, settings: Settings) -> Array:
        return job.hard()


class Iterative(Method):
    @property
    def ignores(self) -> set[str]:
        return set()

    def reach(self, transform: Atrous, settings: Settings) -> int:
        return super().reach(transform, settings) * (settings.iterations + 1)

    def on_image(self, job: Job, settings: Settings) -> Array:
        return job.iterative(settings.iterations, settings.positive)

    def on_planes(self, planes: Decomposition, noise: Noise, settings: Settings) -> Decomposition:
        from xwave.denoising import filtering

        return filtering.iterative(
            planes, noise, settings.k, settings.iterations, settings.positive
        )


class LocalWiener(Method):
    needs_image = True

    @property
    def ignores(self) -> set[str]:
        return {"iterations", "k", "kernel"}

    def reach(self, transform: Atrous, settings: Settings) -> int:
        from xwave.denoising import blocks

        return blocks.local_wiener_reach(transform)

    def on_image(self, job: Job, settings: Settings) -> Array:
        return job.local_wiener()

    def on_planes(self, planes: Decomposition, noise: Noise, settings: Settings) -> Decomposition:
        from xwave.denoising import filtering

        return filtering.local_by_plane(planes, noise)


METHODS: dict[str, Method] = {
    "local_wiener": LocalWiener("shrinks each direction of each scale by its local energy"),
    "hard": Hard("keeps the coefficients above k σ", Rule(rules.hard)),
    "soft": ByRule("moves each coefficient k σ towards 0", Rule(rules.soft)),
    "wiener": ByRule("one Wiener gain for each scale", Rule(rules.wiener, "planes")),
    "hierarchical_wiener": ByRule(
        "wiener, guided by the next coarser scale",
        Rule(rules.hierarchical_wiener, "planes", hierarchical=True),
    ),
    "hierarchical_threshold": ByRule(
        "hard, with a lower threshold where the next coarser scale is strong",
        Rule(rules.hierarchical_threshold, "parents", hierarchical=True),
    ),
    "iterative": Iterative("hard, then adjusted until the image shows those coefficients again"),
}


def named(name: str, argument: str = "method") -> Method:
    return METHODS[_checks.choice(argument, name, METHODS)]
