"""Classifies land cover and shadow. Methods other than `cover` use it only through `interface`."""
