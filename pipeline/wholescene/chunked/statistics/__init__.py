"""Global steps, as merges of small summaries."""
