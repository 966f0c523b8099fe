"""An interactive view of an image and its scales, computed on demand."""
