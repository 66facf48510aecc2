"""A cube's materials and their abundances."""
