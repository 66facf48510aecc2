"""Persistent results: files, checkpoints, and the workspace that holds them."""
