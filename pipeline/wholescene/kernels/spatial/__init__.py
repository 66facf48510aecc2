"""Kernels that look at a pixel's surroundings: filters, morphology, edges and rays."""
