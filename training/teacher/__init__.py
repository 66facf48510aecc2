"""The head of the large network, which also labels the imagery that the default network learns from."""
