"""Object outlines from seeds, by merging regions."""
