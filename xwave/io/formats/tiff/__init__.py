"""TIFF, for maps and for microscopes."""
