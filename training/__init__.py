"""Trains the networks that the package ships with: `make network` and `make building-network`."""
