"""Trains the network that outlines a building from a seed."""
