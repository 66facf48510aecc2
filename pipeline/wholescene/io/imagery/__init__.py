"""Imagery in: from whatever a user names to one image with known bands, whatever its format."""
