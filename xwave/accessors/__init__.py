"""The ``.wavelet`` accessors. They only forward, importing what they need when called."""

from xwave.accessors.image import ImageAccessor
from xwave.accessors.transform import TransformAccessor

__all__ = ["ImageAccessor", "TransformAccessor"]
