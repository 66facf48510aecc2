"""Scenes, vectors and spectra in; Zarr, COG and GeoPackage out."""
