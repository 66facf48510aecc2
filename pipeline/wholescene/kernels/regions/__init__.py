"""From pixels to regions: components, first segmentations and merging."""
