"""Readers, and the resumable writer."""
