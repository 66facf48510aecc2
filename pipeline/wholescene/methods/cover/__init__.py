"""Vegetation, shadow and water as layers, and training on samples."""
