"""Sure examples of vegetation and shadow by rules on colour, for a published model's classes that have no samples.

Version 1 models rest on them too, so their results must not change.
"""
