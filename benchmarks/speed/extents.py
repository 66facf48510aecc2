"""What a scene's box costs beside its data: two towns far apart, and one small tile."""

import tempfile
from pathlib import Path
from statistics import median

import rasterio
from affine import Affine

from benchmarks.common import table
from benchmarks.speed.commands import ROUNDS, help_seconds
from benchmarks.speed.measuring import wholescene_cost
from benchmarks.speed.scenes import flair_scene

TOWN_MEGAPIXELS = 5
SIDES_APART = 13
"""Along the diagonal, which leaves the box 99 % empty."""


def two_towns(folder, columns, rows):
    folder.mkdir()
    with rasterio.open(flair_scene(TOWN_MEGAPIXELS)) as town:
        moved = town.transform * Affine.translation(columns * town.width, rows * town.height)
        for name, transform in (("first", town.transform), ("second", moved)):
            with rasterio.open(folder / f"{name}.tif", "w", **town.profile | {"transform": transform}) as copy:
                copy.write(town.read())
    return folder


def row(label, measured, compared):
    ours, theirs = map(median, zip(*((measured(), compared()) for _ in range(ROUNDS)), strict=True))
    return label, f"{ours:.1f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"


def main():
    def cover(scene):
        return lambda: wholescene_cost("cover", scene, "--workers", 2).seconds

    cover(tile := flair_scene(512**2 / 1e6))()
    with tempfile.TemporaryDirectory() as folder:
        apart, beside = two_towns(Path(folder, "apart"), SIDES_APART, SIDES_APART), two_towns(Path(folder, "by"), 1, 0)
        rows = [
            row("Two towns far apart, against side by side", cover(apart), cover(beside)),
            row("A tile of 512 pixels, against `wholescene --help`", cover(tile), help_seconds),
        ]
    table("`cover` on two threads", ["", "Seconds", "Against", "Ratio"], rows)
