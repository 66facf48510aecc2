"""Fusion of bands with a finer panchromatic band, which other methods share."""
