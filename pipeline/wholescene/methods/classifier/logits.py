"""The default network's logits for each block of pixels, and the features that samples are compared by."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import ROLES, input_planes, scene_traits
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import smoothed
from wholescene.methods.classifier.calibrating import working_colours
from wholescene.methods.classifier.model import OUTPUTS
from wholescene.networks.runtime import run_network

STRIDE = 16
"""A network's input starts and ends at multiples of this, counted from the scene's corner."""
HALO = 128
"""How far beyond such an area the default network's receptive fields reach, in blocks."""
_BIASES = np.array([0.5, 0.0, 0.5, 0.5, 0.5, 1.5, 0.0], np.float32)[:, None, None]
"""For the `OUTPUTS`. A class's IoU is highest with a threshold at a probability a little under a half.
A bias for shadow would mark asphalt in scenes with nothing dark. Cloud is rare in training, so its logits stay low."""
_TEXTURE_PASSES = 2
"""Of smoothing, so that texture is that of a surface and not of one edge."""


def with_halo(window: Window, whole: Window, halo: int) -> Window:
    """Return the input that gives a window the same logits as the whole scene would."""
    inner, outer = (each.coarsened(STRIDE).enlarged(STRIDE) for each in (window, whole))
    return inner.grow(halo).clip(outer)


class DefaultLogits(Raster):
    """The logits of the `OUTPUTS`, with NaN for nodata.

    With a shorter `halo` they depend a little on the window, so they suit only samples, whose windows are fixed.
    """

    has_wide_halo = True

    def __init__(self, scene: Scene, calibration: Calibration, roles: Sequence[str], halo: int = HALO):
        colours = working_colours(scene, roles)
        super().__init__(colours.shape, np.float32, len(OUTPUTS), [colours])
        self.calibration, self.roles, self.halo = calibration, tuple(roles), halo
        self.traits = scene_traits(calibration, roles) * np.float32(not scene.is_grey)

    def recipe(self) -> Any:
        return self.calibration[:3], self.roles, self.traits, self.halo

    def footprint(self, window: Window) -> Window:
        return with_halo(window, Window.whole(self.shape), self.halo)

    def compute(self, window: Window, reader: Reader) -> Array:
        around = self.footprint(window)
        planes = input_planes(reader.read(self.inputs[0], around), self.calibration, self.roles)
        if (missing := planes[-1][window.within(around)] == 0).all():
            return self.blank(window)
        aligned = with_halo(window, around, 0)
        found = run_network("cover", planes=planes, traits=self.traits, window=aligned.shift(-around.top, -around.left))
        logits = found[window.within(aligned)] + _BIASES
        if missing.any():
            logits[:, missing] = np.nan
        return logits


def features_of(logits: Raster, scene: Scene, roles: Sequence[str], calibration: Calibration) -> Raster:
    """Return the logits followed by the calibrated colours and their texture."""
    return map_windows(
        _features,
        logits,
        working_colours(scene, roles),
        dtype=np.float32,
        bands=len(OUTPUTS) + len(roles) + 1,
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
