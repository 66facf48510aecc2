"""Ten times the pixels."""

from benchmarks.common import table
from benchmarks.speed.commands import COMMANDS, warm_up
from benchmarks.speed.measuring import wholescene_cost
from benchmarks.speed.outlines import city_seeds
from benchmarks.speed.scenes import flair_scene, mirrored_cube


def arguments(command, megapixels):
    """Seeds come at 20 to the megapixel, and a cube has as many values as the RGB scene."""
    if command == "targets":
        cube, spectra = mirrored_cube(megapixels * 3 * 4 / 1000)
        return command, cube, "--spectra", spectra
    seeds = ["--seeds", city_seeds(megapixels, 20 * megapixels)] if command == "outline" else []
    return command, flair_scene(megapixels), *seeds


def rows():
    for command in (*COMMANDS, "outline", "targets"):
        small, large = (wholescene_cost(*arguments(command, size), "--workers", 2) for size in (50, 500))
        cells = ((f"{a:,.0f} → {b:,.0f}", f"{b / a:.2f}") for a, b in zip(small, large, strict=True))
        yield f"`{command}`", *(cell for pair in cells for cell in pair)


def main():
    warm_up()
    for command in ("outline", "targets"):
        wholescene_cost(*arguments(command, 5))
    table("From 50 to 500 megapixels, on two cores", ["", "Seconds", "Ratio", "Peak MB", "Ratio"], rows())
