"""NumPy in, NumPy out, numba inside. No Dask, xarray or files."""
