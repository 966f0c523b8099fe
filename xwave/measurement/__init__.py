"""Photometry at given places, and the image of a catalogue's sources."""
