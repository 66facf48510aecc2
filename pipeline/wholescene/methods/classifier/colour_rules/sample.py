"""A sample of a scene's pixels, with the pseudo-labels that the rules give them."""

from dataclasses import dataclass

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import stacked
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import radius_in_pixels
from wholescene.methods.classifier.colour_rules.levels import PATCH_COUNT, PATCH_SIDE
from wholescene.methods.classifier.colour_rules.seeds import RuleRadii, Seeds, choose_seeds, rule_planes
from wholescene.methods.classifier.networks.calibrating import StoredCalibration
from wholescene.methods.classifier.paper_model import PAPER_CLASSES

_SAMPLE_PIXELS = 40_000
"""Enough for a class that covers a few thousandths of the scene."""
NEAR_METRES = 0.2
"""The half-width of the features' small window, which only takes out noise."""
_LEAF_METRES = 0.6
"""The half-width over which greenness is averaged: a clump of leaves."""
_CROWN_METRES = 1.6
"""The half-width over which a shaded pixel takes the colour of the sunlit ones: a small crown."""
_WATER_METRES = 10.0
"""The half-width over which only water has a low variance."""
_NOISY_METRES = 0.75
"""Coarser pixels are averages already, and need no small window."""


def _rule_raster(colours: Raster, levels: StoredCalibration, pixel_size: float) -> Raster:
    """The planes that seeds are chosen by. They use running float sums, so read them on fixed windows only."""
    radii = RuleRadii(
        near=radius_in_pixels(NEAR_METRES, pixel_size, int(pixel_size < _NOISY_METRES)),
        leaf=radius_in_pixels(_LEAF_METRES, pixel_size, 1),
        crown=radius_in_pixels(_CROWN_METRES, pixel_size, 1),
        water=int(np.clip(round(_WATER_METRES / pixel_size), 4, 64)),
    )
    return map_windows(
        rule_planes,
        colours,
        dtype=np.float32,
        bands=2 * len(levels.white) + 2,
        halo=max(radii) + radii.near,
        dark=np.array(levels.dark),
        white=np.array(levels.white),
        radii=radii,
    )


@dataclass(frozen=True)
class SceneSample:
    """Features of pixels from all over a scene, and which of them are confident examples of each class."""

    features: Array
    seeds: dict[str, Seeds]
    thresholds: dict[str, float]


def sample_scene_features(
    features: Raster, colours: Raster, levels: StoredCalibration, pixel_size: float
) -> SceneSample:
    rule_inputs = _rule_raster(colours, levels, pixel_size)
    both = stacked(rule_inputs, features)
    sample = sample_patches("Sampling features", both, _SAMPLE_PIXELS, side=PATCH_SIDE, patch_count=PATCH_COUNT)
    rule_values, feature_values = np.split(sample["values"], [rule_inputs.bands or 0], axis=1)
    if not len(rule_values):
        nothing = Seeds(np.zeros(0, bool), np.zeros(0, bool))
        return SceneSample(feature_values, dict.fromkeys(PAPER_CLASSES, nothing), {})
    places = np.column_stack([sample["row"], sample["column"]]) * pixel_size
    return SceneSample(feature_values, *choose_seeds(rule_values.T.astype(np.float64), places))
