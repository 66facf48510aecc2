"""Shadow compensation: each class's shade is matched to the same class in the sun beside it."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_sum
from wholescene.kernels.spatial.relighting import class_table, class_weights, relit, shade_share
from wholescene.methods.classifier.interface import Classes
from wholescene.methods.fits import EarlierFit
from wholescene.methods.settings import StrictModel

_CLASSES = ("vegetation", "trees", "buildings", "water")
_PENUMBRA_METRES, _RING_METRES = 0.3, 5.0
_MAX_GAIN = 4.0
_PRIOR_PIXELS = 200
"""A class with fewer sampled pixels than this takes mostly the levels of all classes."""
_MIN_CORRELATION = 0.5
"""A band without a role that correlates less with brightness, such as heights, is left unchanged."""


class Levels(StrictModel):
    """For grass, trees, buildings and ground: each band's mean in `shade` and `sun`, and two figures of brightness."""

    shade: list[list[float]]
    sun: list[list[float]]
    gains: list[float] = Field(min_length=4, max_length=4)
    deviations: list[float] = Field(min_length=4, max_length=4)

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if len(self.shade) != 4 or len(self.sun) != 4 or len({len(each) for each in self.shade + self.sun}) != 1:
            raise ValueError("Its levels differ in shape")
        return self


def compensate(
    scene: Scene, mask: Raster, classes: Classes | None, earlier: EarlierFit
) -> tuple[Raster, dict[str, Any]]:
    """Return the scene's bands with the mask's shade lifted, and what was fitted. Without `classes` all is ground."""
    known = [name for name in _CLASSES if classes and name in classes.percent.names]
    layers = [classes[name] for name in known if classes]
    percent = map_windows(_percentages, mask, *layers, dtype=np.uint8, bands=len(_CLASSES), known=known)
    colours = [scene.roles[role] for role in scene.colour_roles if role != "nir"]
    radius = min(max(round(_PENUMBRA_METRES / scene.pixel_size), 1) + 1, 4)
    levels = _earlier_levels(scene, classes, earlier) or _fit(scene, mask, percent, colours, radius)
    if levels is None:
        scene.note("Too little shadow lies beside sunlit ground to compare the two, so the imagery is unchanged.")
        return scene.pixels, {}
    table = class_table(**{name: np.array(values) for name, values in levels}, colours=colours)
    options: dict[str, Any] = {"table": table, "colours": colours, "radius": radius}
    lifted = map_windows(
        relit,
        scene.pixels,
        mask,
        percent,
        dtype=np.float32,
        bands=scene.pixels.bands,
        halo=4 * radius,
        step=512,
        **options,
    )
    return lifted, {"compensation": levels.model_dump()}


def _percentages(mask: Array, *layers: Array, known: list[str]) -> Array:
    return np.stack([layers[known.index(name)] if name in known else np.zeros_like(mask) for name in _CLASSES])


def _earlier_levels(scene: Scene, classes: Classes | None, earlier: EarlierFit) -> Levels | None:
    """Return an earlier fit's levels, unless the scene needed its own calibration, and so is of another flight."""
    stated = earlier.values.get("compensation")
    if not stated or (classes and classes.fitted.get("calibration") != earlier.values.get("calibration")):
        return None
    levels = Levels.parse(stated, f"{earlier.name} is damaged. ")
    return levels if len(levels.shade[0]) == len(scene.raw.roles) else None


def _fit(scene: Scene, mask: Raster, percent: Raster, colours: list[int], radius: int) -> Levels | None:
    count, ring = len(scene.raw.roles), min(max(round(_RING_METRES / scene.pixel_size), 3 * radius), 48)
    options: dict[str, Any] = {"halo": ring, "radius": radius, "ring": ring}
    both = map_windows(_shade_and_ring, scene.pixels, mask, percent, dtype=np.float32, bands=count + 5, **options)
    sample = sample_patches("Comparing shade and sun", both, 100_000, side=256, patch_count=32)["values"]
    values, weights, is_shade = sample[:, :count].astype(np.float64), sample[:, count:-1], sample[:, -1] == 1
    if min(is_shade.sum(), (~is_shade).sum()) < 20:
        return None
    brightness = values[:, colours].mean(axis=1)
    (shade, low), (sun, high) = (_by_class(values[own], brightness[own], weights[own]) for own in (is_shade, ~is_shade))
    darkens = _darkens_in_shade(scene, values, brightness)
    sun = np.where(darkens, sun, shade)
    # Shade's own unevenness, and haze, each make one of the two ratios too high or too low.
    ratios = sun[:, colours].mean(axis=1) / np.maximum(shade[:, colours].mean(axis=1), 1e-9)
    gains = np.clip(np.minimum(high / low, ratios), 1, _MAX_GAIN)
    return Levels(shade=shade.tolist(), sun=sun.tolist(), gains=gains.tolist(), deviations=high.tolist())


def _shade_and_ring(pixels: Array, mask: Array, percent: Array, radius: int, ring: int) -> Array:
    """Keep the land that lies well inside shadows, or in the sun near them."""
    share = shade_share(mask, radius)
    is_shade, is_sun = (mask == 1) & (share > 0.6), (mask == 0) & (share < 0.1) & (box_sum(mask == 1, ring) > 0)
    planes = np.concatenate([pixels, class_weights(np.ascontiguousarray(percent)), is_shade[None]], dtype=np.float32)
    return np.where((is_shade | is_sun) & (percent[3] < 50), planes, np.float32(np.nan))


def _by_class(values: Array, brightness: Array, weights: Array) -> tuple[Array, Array]:
    """Return each class's means, and the deviation of its brightness."""
    weights = weights.T.astype(np.float64) + _PRIOR_PIXELS / max(len(values), 10 * _PRIOR_PIXELS)
    weights /= weights.sum(axis=1, keepdims=True)
    variances = (weights * (brightness - (weights @ brightness)[:, None]) ** 2).sum(axis=1)
    return weights @ values, np.sqrt(variances) + 1e-9


def _darkens_in_shade(scene: Scene, values: Array, brightness: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.corrcoef(brightness, values.T)[0, 1:]
    is_spectral = np.array(["wavelength" in scene.raw.band_coordinates or bool(role) for role in scene.raw.roles])
    darkens = is_spectral | (correlations > _MIN_CORRELATION)
    if others := [name for name, is_lifted in zip(scene.raw.names, darkens, strict=True) if not is_lifted]:
        scene.note(f"These do not darken in shade, and are left as they are: {', '.join(others[:8])}.")
    return darkens
