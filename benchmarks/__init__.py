"""Accuracy on labelled imagery, and speed and memory beside peers."""
