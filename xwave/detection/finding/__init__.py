"""From the image to seeds: peaks under each filter, and one for each source."""
