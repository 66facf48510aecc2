"""The paper's shadow indices, scaled to [0, 1] over the scene."""

from typing import NamedTuple, cast

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.histograms import histogram, value_range
from wholescene.chunked.views import Bands, stacked
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Scene
from wholescene.kernels import indices
from wholescene.kernels.jit import Array
from wholescene.methods.fits import EarlierFit


class Index(NamedTuple):
    """Values from 0 to 1 that mark shadow candidates above a `threshold`, and what was `fitted` to find them."""

    values: Raster
    threshold: float
    fitted: Fitted


def thresholded_index(name: str, scene: Scene, pan: Raster, earlier: EarlierFit) -> Index:
    """Compute an index once, and split it by Otsu's method."""
    values, ranges = _scaled_index(name, scene, pan, earlier)
    values = checkpoint("Computing the index", values)
    threshold = _earlier_threshold(name, scene, earlier) or histogram(values, span=(0, 1)).otsu()[0]
    return Index(values, threshold, cast(Fitted, ranges))


def _earlier_threshold(name: str, scene: Scene, earlier: EarlierFit) -> float | None:
    fitted_index = earlier.settings.get("index") or ("si" if earlier.settings.get("published") else None)
    if earlier.number("threshold") and fitted_index != name:
        scene.note(f"{earlier.name} has no threshold for --index {name}, so this scene gets its own.")
        return None
    return earlier.number("threshold")


def _scaled_index(name: str, scene: Scene, pan: Raster, earlier: EarlierFit) -> tuple[Raster, dict[str, list[float]]]:
    """Return an index, and the ranges by which it and its parts were scaled."""
    ranges: dict[str, list[float]] = {}

    def scaled(part: str) -> Raster:
        values = plane(part)
        low, high = ranges[f"{part}_range"] = earlier.numbers(f"{part}_range", 2) or list(value_range(values))
        return map_windows(_to_unit, values, dtype=np.float32, low=low, span=high - low or 1.0)

    rgb, shortest = scene.true_colour("shadows"), "blue" if "blue" in scene.roles else "green"
    if shortest != "blue":
        scene.note("The scene has no blue, so green takes its place in the index.")

    def plane(part: str) -> Raster:
        if part == "c3":
            return map_windows(indices.c3, rgb, dtype=np.float32)
        if part == "c3new":
            return map_windows(indices.c3_new, stacked(Bands(rgb, 2), pan), dtype=np.float32)
        if part == "ratio":
            bands = scene.bands((shortest, _infrared(scene)), "shadows")
            return map_windows(indices.normalised_difference, bands, dtype=np.float32)
        return map_windows(np.add, scaled("c3new"), scaled("ratio"), dtype=np.float32)

    return scaled(name), ranges


def vegetation_index(scene: Scene) -> Raster:
    """Return NDVI, or (G − R) / (G + R) without NIR."""
    roles = ("nir" if "nir" in scene.roles else "green", "red")
    return map_windows(indices.normalised_difference, scene.bands(roles, "the vegetation rule"), dtype=np.float32)


def _infrared(scene: Scene) -> str:
    if "nir" in scene.roles:
        return "nir"
    scene.note("The scene has no near infrared, so red takes its place in the Ratio index.")
    return "red"


def _to_unit(values: Array, low: float, span: float) -> Array:
    return np.clip((values - low) / span, 0, 1)
