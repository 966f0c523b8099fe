"""Undoing the blur of a point spread function."""
