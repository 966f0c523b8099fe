"""A module or a folder for each format. `table` tells them apart."""
