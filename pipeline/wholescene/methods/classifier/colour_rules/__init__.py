"""Pseudo-labels for vegetation and shadow from rules on colour, for a published model's classes without samples.

Version 1 models depend on them too, so their results must not change.
"""
