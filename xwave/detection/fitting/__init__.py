"""From seeds to fitted sources."""
