"""The roofs that `building-shadows` used with a version 2 model: those of the network that outlines buildings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import Coarsened, Enlarged, blocks_within
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.seed_planes import SEED_PLANES
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.classifier.legacy.features import HALO
from wholescene.methods.classifier.networks.buildings import BuildingNetwork
from wholescene.methods.classifier.networks.calibrating import StoredCalibration
from wholescene.methods.classifier.networks.default import with_halo

_ROOF_BLOCK_METRES = 0.65
"""A whole scene's roofs are found in blocks of up to this."""
_ROOF_CELL = 768
"""In blocks. A smaller cell is mostly halo, and a larger one takes over 200 MB."""


def roof_percentages(scene: Scene, levels: StoredCalibration, roles: Sequence[str]) -> Raster:
    network = BuildingNetwork(levels.calibration(), tuple(roles), scene.is_grey)
    colours, factor = scene.bands(roles, "buildings"), blocks_within(_ROOF_BLOCK_METRES, scene.pixel_size)
    blocks = _Roofs(network, Coarsened(colours, factor) if factor > 1 else colours, scene.pixel_size * factor)
    return Enlarged(checkpoint("Finding roofs", blocks, _ROOF_CELL), factor, colours.shape)


class _Roofs(Raster):
    has_wide_halo = True

    def __init__(self, network: BuildingNetwork, colours: Raster, metres: float):
        super().__init__(colours.shape, np.uint8, None, [colours])
        self.network, self.metres = network, metres

    def recipe(self) -> Any:
        return self.network, self.metres

    def footprint(self, window: Window) -> Window:
        return with_halo(window, Window.whole(self.shape), HALO)

    def compute(self, window: Window, reader: Reader) -> Array:
        around = self.footprint(window)
        values, unseeded = reader.read(self.inputs[0], around), np.zeros((SEED_PLANES, *around.shape), np.float32)
        logits = self.network.logits(values, unseeded, self.metres)[1][window.within(around)]
        missing = np.isnan(values[0][window.within(around)])
        return np.where(missing, MASK_NODATA, np.rint(100 * expit(logits))).astype(np.uint8)
