"""What makes a kernel scene-wide: halos, reductions and joins across seams."""
