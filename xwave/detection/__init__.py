"""Finding sources, and their catalogue."""
