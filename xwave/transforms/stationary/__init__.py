"""The undecimated transform with PyWavelets' filter banks."""
