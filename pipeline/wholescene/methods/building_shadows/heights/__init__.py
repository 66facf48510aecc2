"""A height for each building, from its footprint and its shadow."""
