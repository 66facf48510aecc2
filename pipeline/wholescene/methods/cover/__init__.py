"""Vegetation, shadow and water from a small network and PCA models of the scene."""
