"""The one place that has the version."""

__version__ = "0.2.0"
VERSION_ATTR = "xwave_version"  # in the root of a saved zarr store or netCDF file
