"""The default network, which learns from the large one, from the labels and from rendered scenes."""
