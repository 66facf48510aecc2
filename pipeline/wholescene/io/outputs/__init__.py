"""Results out: the Dataset, Zarr, COG and tables."""
