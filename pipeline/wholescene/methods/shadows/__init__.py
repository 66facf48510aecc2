"""Object-based shadows from a spectral index and a vote in each segment."""
