"""From colours to classes: calibration, features, the network's inputs and outputs, and PCA models."""
