"""Accuracy on labelled imagery: `python -m benchmarks.accuracy [SECTION...]`."""
