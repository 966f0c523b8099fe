"""The transforms, and the layout in xarray that they share."""
