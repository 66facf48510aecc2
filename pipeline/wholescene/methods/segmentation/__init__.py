"""Seamless segmentation: multiresolution merging, mean shift and watershed."""
