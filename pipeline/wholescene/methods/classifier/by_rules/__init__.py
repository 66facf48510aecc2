"""Mixtures that are seeded by rules on colour.

Version 1 models and fits are applied with them, so their results must not change.
The published profile takes its samples from the same rules.
"""
