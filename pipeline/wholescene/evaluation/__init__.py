"""Scores against a reference, and synthetic scenes with known truth."""
