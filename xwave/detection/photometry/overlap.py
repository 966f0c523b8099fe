"""The share of a sample that lies within a circle or a sphere."""

import math

from xwave.kernels.jit import leaf

_SLICES = 16  # of a voxel, in each of which the area is exact
_CORNER = 0.9  # px: no point of a sample lies farther from its centre


@leaf
def _to_corner(y: float, x: float, radius: float) -> float:
    """The circle's area between its centre and that corner, with the sign of their product."""
    sign = math.copysign(1.0, x) * math.copysign(1.0, y)
    y, x = min(abs(y), radius), min(abs(x), radius)
    if x * x + y * y <= radius**2:
        return sign * x * y
    triangles = y * math.sqrt(radius**2 - y * y) + x * math.sqrt(radius**2 - x * x)
    sector = radius**2 * (math.asin(y / radius) - math.acos(x / radius))
    return sign * (triangles + sector) / 2


@leaf
def overlap(z: float, y: float, x: float, radius: float, ndim: int) -> float:
    """Of the sample at that offset from the centre."""
    distance, total = math.sqrt(z * z + y * y + x * x), 0.0
    if abs(distance - radius) > _CORNER:
        return 1.0 * (distance < radius)
    slices = _SLICES if ndim == 3 else 1
    for i in range(slices):
        deep = z + (i + 0.5) / slices - 0.5
        if abs(deep) < radius:
            own = math.sqrt(radius**2 - deep**2)
            total += _to_corner(y + 0.5, x + 0.5, own) - _to_corner(y + 0.5, x - 0.5, own)
            total += _to_corner(y - 0.5, x - 0.5, own) - _to_corner(y - 0.5, x + 0.5, own)
    return max(total / slices, 0.0)
