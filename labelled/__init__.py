"""The labelled imagery that training and benchmarks share."""
