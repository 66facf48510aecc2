"""Upsamples the network's logits from its blocks to the scene's pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.views import NamedBands, read_compactly
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.classifying.input_planes import brightness_plane
from wholescene.kernels.classifying.sharpening import KERNEL_ORDER, fine_percentages
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.networks.calibrating import working_colours, working_factor

GROUND = ("paved", "bare")
"""The classes of what is left by vegetation, buildings and water."""
_MAX_BLOCKS = 1024
"""The side of the largest window for the network, which takes about 350 MB. A coarse chunk is four times that."""


def sharpened(logits: NamedBands, scene: Scene, roles: Sequence[str], calibration: Calibration) -> NamedBands:
    ordered = logits.select(*KERNEL_ORDER[: len(logits.names)])
    return NamedBands(Sharpened(ordered.raster, scene, roles, calibration), ordered.names)


class Sharpened(Raster):
    """Percentages for each pixel, from the logits of its block and its own brightness."""

    def __init__(self, logits: Raster, scene: Scene, roles: Sequence[str], calibration: Calibration):
        colours = scene.bands(roles, "cover")
        super().__init__(colours.shape, np.uint8, logits.bands, [logits, working_colours(scene, roles), colours])
        self.calibration, self.factor = calibration, working_factor(scene.pixel_size)
        self.is_sparse = colours.is_sparse

    def recipe(self) -> Any:
        return self.calibration[:3], self.factor

    def footprints(self, window: Window) -> list[Window]:
        blocks = window.coarsened(self.factor).grow(2)
        return [blocks, blocks, window]

    def may_have_data(self, window: Window) -> bool:
        return self.inputs[2].may_have_data(window)

    def compute(self, window: Window, reader: Reader) -> Array:
        pieces = window.split(_MAX_BLOCKS * self.factor)
        if len(pieces) == 1:
            return self._piece(window, reader)
        percent = self.empty(window)
        for piece in pieces:
            percent[piece.within(window)] = self._piece(piece, reader)
        return percent

    def _piece(self, window: Window, reader: Reader) -> Array:
        around, own = self.footprints(window)[0], reader.fresh()
        logits, blocks = (own.read(source, around) for source in self.inputs[:2])
        coarse, percent = np.concatenate([logits, brightness_plane(blocks, self.calibration)[None]]), self.empty(window)
        for part in window.split(512):
            if not self.may_have_data(part):
                percent[part.within(window)] = self.fill
                continue
            near = part.coarsened(self.factor).grow(2)
            percent[part.within(window)] = fine_percentages(
                coarse[near.within(around)],
                brightness_plane(read_compactly(self.inputs[2], part, own), self.calibration),
                part.top - near.top * self.factor,
                part.left - near.left * self.factor,
                self.factor,
            )
        return percent
