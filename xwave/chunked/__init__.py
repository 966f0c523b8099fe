"""Halos, two-pass statistics and running graphs: the only code that knows dask."""
