"""The features by which corrections compare pixels: the logits, and then the calibrated colours and their texture."""

from collections.abc import Sequence

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import ROLES, input_planes
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import smoothed
from wholescene.methods.classifier.networks.calibrating import working_colours

_TEXTURE_PASSES = 2
"""Passes of smoothing, so that texture is that of a surface and not of one edge."""


def features_of(logits: Raster, scene: Scene, roles: Sequence[str], calibration: Calibration) -> Raster:
    return map_windows(
        _features,
        logits,
        working_colours(scene, roles),
        dtype=np.float32,
        bands=(logits.bands or 0) + len(roles) + 1,
        halo=_TEXTURE_PASSES + 1,
        calibration=calibration._replace(confidence=1.0),
        roles=tuple(roles),
    )


def _features(logits: Array, values: Array, calibration: Calibration, roles: Sequence[str]) -> Array:
    return with_colours(logits, input_planes(values, calibration, roles), roles)


def with_colours(logits: Array, planes: Array, roles: Sequence[str]) -> Array:
    """Append the smoothed colours of the `input_planes`, and their texture."""
    missing, colours = planes[-1] == 0, planes[[ROLES.index(role) for role in roles]]
    colours[:, missing] = np.nan
    smooth = smoothed(colours)
    texture = np.sqrt(smoothed(np.abs(colours[0] - smooth[0]), _TEXTURE_PASSES))
    features = np.concatenate([logits, smooth, texture[None]])
    if missing.any():
        features[:, missing] = np.nan
    return features
