"""Land cover and shadow as layers, and training on samples."""
