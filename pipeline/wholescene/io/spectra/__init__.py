"""Spectra in."""
