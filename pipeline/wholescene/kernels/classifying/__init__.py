"""From colours to classes: calibration, features, the network and PCA models."""
