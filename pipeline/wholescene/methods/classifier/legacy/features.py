"""The logits and features of version 2's network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import conditioning_vector, input_planes
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_mean
from wholescene.kernels.spatial.filters import smoothed
from wholescene.kernels.spatial.interpolation import block_means
from wholescene.methods.classifier.features import with_colours
from wholescene.methods.classifier.networks.calibrating import COARSEST_METRES, working_colours, working_factor
from wholescene.methods.classifier.networks.default import with_halo
from wholescene.methods.classifier.networks.runtime import run_shipped

MAPPED = ("vegetation", "shadow", "water")
OUTPUTS = (*MAPPED, "trees", "buildings", "cloud")
"""The first feature planes are the logits of these. Then come the scene's colours, and their texture."""
HALO = 64
"""In blocks."""

_BLENDED_OUTPUTS = 3
"""The half-resolution pass applies to the first outputs: vegetation, shadow and water."""
_BLEND_RADIUS = 6
"""In blocks. A narrower area is left to the full-resolution pass."""
_WATER_LOGIT_RANGE = (-2.0, 0.0)
"""A block's weight as a part of such an area rises from 0 to 1 over these logits of water."""
_COARSE_WEIGHT = 0.7
"""The half-resolution pass's weight inside such an area. It is under one, to keep shores and boats."""


class Features(Raster):
    """The network's logits and the calibrated colours, for each block of pixels, with NaN for nodata.

    Inside a wide, homogeneous area the receptive field is too small to tell a lake from a lawn or a tower's shadow.
    There a second pass at half the resolution, and so with twice the receptive field, has most of the weight.
    """

    has_wide_halo = True

    def __init__(self, scene: Scene, calibration: Calibration, roles: Sequence[str]):
        colours = working_colours(scene, roles)
        super().__init__(colours.shape, np.float32, len(OUTPUTS) + len(roles) + 1, [colours])
        self.calibration, self.roles = calibration, tuple(roles)
        self.traits = conditioning_vector(calibration, roles) * np.float32(not scene.is_grey)
        self.has_coarse_pass = 2 * working_factor(scene.pixel_size) * scene.pixel_size <= COARSEST_METRES

    def recipe(self) -> Any:
        return self.calibration[:3], self.roles, self.traits, self.has_coarse_pass

    def footprint(self, window: Window) -> Window:
        whole = Window.whole(self.shape)
        wanted = window.grow(_BLEND_RADIUS + 1).clip(whole)
        if not self.has_coarse_pass:
            return with_halo(wanted, whole, HALO)
        return with_halo(wanted.coarsened(2), whole.coarsened(2), HALO).enlarged(2)

    def compute(self, window: Window, reader: Reader) -> Array:
        whole, widest = Window.whole(self.shape), self.footprint(window)
        wanted, values = window.grow(_BLEND_RADIUS + 1).clip(whole), reader.read(self.inputs[0], widest)
        around = with_halo(wanted, whole, HALO)
        planes = input_planes(values[around.within(widest)], self.calibration, self.roles)
        logits, planes = self._forward(planes, around, wanted), planes[wanted.within(around)]
        missing = planes[-1] == 0
        if self.has_coarse_pass:
            halved = input_planes(block_means(np.ascontiguousarray(values), 2), self.calibration, self.roles)
            coarse = self._forward(halved, widest.coarsened(2), wanted.coarsened(2))[:_BLENDED_OUTPUTS]
            coarse = coarse.repeat(2, axis=1).repeat(2, axis=2)[:, wanted.top % 2 :, wanted.left % 2 :]
            _blend(logits, smoothed(np.ascontiguousarray(coarse[:, : len(missing), : missing.shape[1]])), ~missing)

        return with_colours(logits, planes, self.roles)[window.within(wanted)]

    def _forward(self, planes: Array, around: Window, wanted: Window) -> Array:
        return run_shipped("cover_v2.onnx", planes=planes, traits=self.traits)["logits"][wanted.within(around)]


def _blend(fine: Array, coarse: Array, valid: Array) -> None:
    """Move `fine` towards `coarse`, by the share of each pixel's neighbourhood that may be water in either."""
    water, (low, high) = OUTPUTS.index("water"), _WATER_LOGIT_RANGE
    percent = np.clip((np.maximum(fine[water], coarse[water]) - low) * np.float32(100 / (high - low)), 0, 100)
    mean_percent = box_mean(percent.astype(np.int32) * valid, valid, _BLEND_RADIUS).astype(np.float32)
    weight = mean_percent * np.float32(_COARSE_WEIGHT / 100)
    fine[: len(coarse)] += weight * (coarse - fine[: len(coarse)])
