"""Arithmetic on plain arrays: no dask, no xarray, no threads."""
