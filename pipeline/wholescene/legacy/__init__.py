"""Code that serves only the models and fits of earlier releases, whose masks must not change.

Only the loader, `methods.classifier.interface`, imports it.
"""
