"""Map coordinates for the network's blocks, so that a local correction applies to other scenes of the same place."""

import hashlib
from dataclasses import dataclass
from typing import Self

from affine import Affine

from wholescene.io.grid import compose, crs_name
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.methods.classifier.networks.calibrating import working_factor


@dataclass(frozen=True)
class Georeference:
    """`to_map` takes a (column, row) of the network's blocks, which are `metres` wide, to the map called `name`.

    `scene` tells this picture from others of the same place.
    """

    name: str
    to_map: Affine
    metres: float
    scene: str = ""

    @classmethod
    def of(cls, scene: Scene, calibration: Calibration) -> Self:
        factor, grid = working_factor(scene.pixel_size), scene.grid
        # Without a CRS all scenes lie at the same coordinates, so they are told apart by their size and calibration.
        signature = " ".join(f"{value:.5g}" for value in (*grid.shape, *calibration.black, *calibration.white))
        digest = hashlib.blake2b(signature.encode(), digest_size=8).hexdigest()
        name = crs_name(grid.map_crs) if grid.map_crs else f"scene {digest}"
        centred = compose(Affine.scale(factor), Affine.translation(0.5, 0.5))
        return cls(name, compose(grid.to_map, centred), factor * scene.pixel_size, digest)

    def place_of(self, row: float, column: float) -> tuple[float, float]:
        return _applied(self.to_map, column, row)

    def to_block(self, place: tuple[float, float]) -> tuple[float, float]:
        """Return the row and column of a place."""
        return _applied(~self.to_map, *place)[::-1]


def _applied(affine: Affine, x: float, y: float) -> tuple[float, float]:
    return float(affine.a * x + affine.b * y + affine.c), float(affine.d * x + affine.e * y + affine.f)
