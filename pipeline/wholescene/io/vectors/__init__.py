"""Vectors in, and between geometries and pixels."""
