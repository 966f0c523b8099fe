"""Noise, filters, deconvolution, detection and quality."""
