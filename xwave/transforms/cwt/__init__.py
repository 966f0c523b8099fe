"""The continuous transform."""
