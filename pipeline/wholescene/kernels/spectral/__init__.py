"""Kernels on spectra: unmixing and detectors."""
