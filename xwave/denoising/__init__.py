"""Removing noise: the rules of the papers, the default, and how good a result is."""
