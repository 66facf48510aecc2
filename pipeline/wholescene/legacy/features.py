"""The evidence of version 2's network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import input_planes, scene_traits
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_mean
from wholescene.kernels.spatial.filters import smoothed
from wholescene.kernels.spatial.interpolation import block_means
from wholescene.methods.classifier.calibrating import COARSEST_METRES, working_colours, working_factor
from wholescene.methods.classifier.logits import with_colours, with_halo
from wholescene.networks.runtime import run_network

MAPPED = ("vegetation", "shadow", "water")
OUTPUTS = (*MAPPED, "trees", "buildings", "cloud")
"""The first planes of the evidence are the log odds of these. Then come the scene's colours, and their texture."""
HALO = 64
"""In blocks."""

_CONTESTED = 3
"""The second look counts for vegetation, shadow and water."""
_PLAIN_RADIUS = 6
"""In blocks. An area that is narrower than this is left to the first look."""
_MAYBE_WATER = (-2.0, 0.0)
"""Over these log odds, a block comes to count as a part of such an area."""
_FAR_SAY = 0.7
"""The second look's share in the middle of such an area. The first keeps the rest, for shores and boats."""


class Features(Raster):
    """The network's log odds and the calibrated colours, for each block of pixels, with NaN for nodata.

    Inside a wide, plain area the network sees too little to tell a lake from a lawn or a tower's shadow. There a
    second look at half the resolution, and so twice as far, has most of the say.
    """

    has_wide_halo = True

    def __init__(self, scene: Scene, calibration: Calibration, roles: Sequence[str]):
        colours = working_colours(scene, roles)
        super().__init__(colours.shape, np.float32, len(OUTPUTS) + len(roles) + 1, [colours])
        self.calibration, self.roles = calibration, tuple(roles)
        self.traits = scene_traits(calibration, roles) * np.float32(not scene.is_grey)
        self.looks_twice = 2 * working_factor(scene.pixel_size) * scene.pixel_size <= COARSEST_METRES

    def recipe(self) -> Any:
        return self.calibration[:3], self.roles, self.traits, self.looks_twice

    def footprint(self, window: Window) -> Window:
        whole = Window.whole(self.shape)
        wanted = window.grow(_PLAIN_RADIUS + 1).clip(whole)
        if not self.looks_twice:
            return with_halo(wanted, whole, HALO)
        return with_halo(wanted.coarsened(2), whole.coarsened(2), HALO).enlarged(2)

    def compute(self, window: Window, reader: Reader) -> Array:
        whole, widest = Window.whole(self.shape), self.footprint(window)
        wanted, values = window.grow(_PLAIN_RADIUS + 1).clip(whole), reader.read(self.inputs[0], widest)
        around = with_halo(wanted, whole, HALO)
        planes = input_planes(values[around.within(widest)], self.calibration, self.roles)
        odds, planes = self._look(planes, around, wanted), planes[wanted.within(around)]
        missing = planes[-1] == 0
        if self.looks_twice:
            halved = input_planes(block_means(np.ascontiguousarray(values), 2), self.calibration, self.roles)
            far = self._look(halved, widest.coarsened(2), wanted.coarsened(2))[:_CONTESTED]
            far = far.repeat(2, axis=1).repeat(2, axis=2)[:, wanted.top % 2 :, wanted.left % 2 :]
            _blend(odds, smoothed(np.ascontiguousarray(far[:, : len(missing), : missing.shape[1]])), ~missing)

        return with_colours(odds, planes, self.roles)[window.within(wanted)]

    def _look(self, planes: Array, around: Window, wanted: Window) -> Array:
        return run_network("cover_v2", __package__, planes=planes, traits=self.traits)[wanted.within(around)]


def _blend(near: Array, far: Array, valid: Array) -> None:
    """Move `near` towards `far`, by the share of each pixel's surroundings that either might take for water."""
    water, (low, high) = OUTPUTS.index("water"), _MAYBE_WATER
    percent = np.clip((np.maximum(near[water], far[water]) - low) * np.float32(100 / (high - low)), 0, 100)
    say = box_mean(percent.astype(np.int32) * valid, valid, _PLAIN_RADIUS).astype(np.float32) * np.float32(
        _FAR_SAY / 100
    )
    near[: len(far)] += say * (far - near[: len(far)])
