"""Building shadows from oriented edges and the morphological shadow index."""
