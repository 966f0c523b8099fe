"""Wavelets defined in Fourier space, and their pyramid."""
