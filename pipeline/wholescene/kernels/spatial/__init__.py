"""Kernels on a pixel's neighbourhood: filters, morphology, edges and rays."""
