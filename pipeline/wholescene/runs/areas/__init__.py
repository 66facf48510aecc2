"""Figures from finished maps: areas by district, and area estimates with their intervals."""
