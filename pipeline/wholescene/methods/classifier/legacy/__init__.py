"""Frozen adapters for the models and fits of versions 1 and 2, whose masks must not change.

Only the loader, `interface`, imports them. Later weights need no adapter: they stay in the manifest.
"""
