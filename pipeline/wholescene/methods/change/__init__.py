"""Change between two dates, from the land cover of each."""
