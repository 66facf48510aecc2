"""Vegetation and shadow from PCA models of colour and texture."""
