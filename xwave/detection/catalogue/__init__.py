"""From the sources of all the blocks to one table."""
