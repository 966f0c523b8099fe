"""What looks like a source, and is none."""
