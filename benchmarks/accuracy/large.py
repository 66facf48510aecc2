"""The large network, on the scenes of `land_cover`."""

from benchmarks.accuracy.land_cover import measure


def main():
    measure("large")
