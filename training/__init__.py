"""Trains the network that `cover` ships with: `make network`."""
