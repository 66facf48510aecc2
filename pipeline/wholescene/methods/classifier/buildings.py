"""The network that knows buildings: which pixels are roofs, and which of them a seed means."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Self

import numpy as np
from scipy.special import expit

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import Coarsened, Enlarged, blocks_within
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Tones
from wholescene.kernels.classifying.network import prepared, run_network
from wholescene.kernels.classifying.seed_planes import SEED_PLANES, size_trait
from wholescene.kernels.classifying.tone_planes import scene_traits, tone_planes
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.classifier.context import calibrate, seen_from

_ROOF_BLOCK_METRES = 0.65
"""A whole scene's roofs are found in blocks of up to this."""
_ROOF_CELL = 768
"""In blocks. A smaller cell is mostly halo, and a larger one takes over 200 MB."""


@cache
def _weights() -> dict[str, Array]:
    with files(__package__).joinpath("buildings.npz").open("rb") as file:
        return prepared(np.load(file))


@dataclass(frozen=True)
class BuildingNetwork:
    """It is set up for one scene's `tones`, and takes the bands that have the `roles`."""

    tones: Tones
    roles: tuple[str, ...]
    is_grey: bool

    @classmethod
    def of(cls, scene: Scene) -> Self:
        return cls(calibrate(scene, scene.colour_roles), scene.colour_roles, scene.is_grey)

    def odds(self, values: Array, seeds: Array, metres: float, wanted: Window | None = None) -> Array:
        """Return the log odds of the seeded building and of any, as (2, y, x). `seeds` are `seed_planes`."""
        planes = np.concatenate([seeds, tone_planes(values, self.tones, self.roles)])
        traits = np.append(scene_traits(self.tones, self.roles) * np.float32(not self.is_grey), size_trait(metres))
        return run_network(_weights(), planes, traits, wanted or Window.whole(planes.shape[1:]), 2)

    def roofs(self, scene: Scene) -> Raster:
        """Return each pixel's percent of being a building's."""
        colours, factor = scene.bands(self.roles, "buildings"), blocks_within(_ROOF_BLOCK_METRES, scene.pixel_size)
        blocks = _Roofs(self, Coarsened(colours, factor) if factor > 1 else colours, scene.pixel_size * factor)
        return Enlarged(checkpoint("Finding roofs", blocks, _ROOF_CELL), factor, colours.shape)


class _Roofs(Raster):
    has_wide_halo = True

    def __init__(self, network: BuildingNetwork, colours: Raster, metres: float):
        super().__init__(colours.shape, np.uint8, None, [colours])
        self.network, self.metres = network, metres

    def recipe(self) -> Any:
        return self.network, self.metres

    def footprint(self, window: Window) -> Window:
        return seen_from(window, Window.whole(self.shape))

    def compute(self, window: Window, reader: Reader) -> Array:
        around = self.footprint(window)
        values, unseeded = reader.read(self.inputs[0], around), np.zeros((SEED_PLANES, *around.shape), np.float32)
        odds = self.network.odds(values, unseeded, self.metres, window.shift(-around.top, -around.left))[1]
        missing = np.isnan(values[0][window.within(around)])
        return np.where(missing, MASK_NODATA, np.rint(100 * expit(odds))).astype(np.uint8)
