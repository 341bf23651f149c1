"""Arrays in, arrays out: no xarray, Dask or files."""
