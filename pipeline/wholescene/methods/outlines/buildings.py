"""Finds the building under a seed with the network, in a square that is fitted around it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from wholescene.chunked.raster import Raster, Reader
from wholescene.kernels.classifying.seed_planes import SEED_PLANES, WINDOW, seed_planes
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.interface import BuildingNetwork
from wholescene.methods.outlines.predictions import NEVER, Prediction, SeedCrop
from wholescene.methods.outlines.seed_window import SeedContext

_FIRST_METRES, _FINEST_METRES, COARSEST_METRES = 0.45, 0.25, 2.5
"""The side of a square's pixels: at first, and the range that the network has seen."""
REACH_METRES = COARSEST_METRES * (WINDOW + 3)
"""How far from a seed the image is read."""
_MOST_ENLARGED = 0.8
"""The least zoom. Enlarging further shows the network only blur."""
_ROOM = 1.5
"""A square's side against the building's."""
_GROWTH = 1.6
_WAYS = (1, 6)
"""The close look is the mean of the square mirrored and turned in these ways."""
_GENEROSITY = 0.5
"""Log odds for every pixel. On roofs unlike those that it learnt from, the network takes too little."""
_LEAST_ROOFNESS = 0.3
"""Nine in ten trees, ponds and yards have less, and nine in ten roofs under bare trees have more."""


@dataclass(frozen=True)
class BuildingFinder:
    network: BuildingNetwork
    reader: Reader
    pixels: Raster
    pixel_size: float

    def find(self, place: SeedContext, *, is_footprint: bool = False) -> Prediction | None:
        """Widen the square until the building fits, and then look closely. Return None if the seed is on none."""
        corners, coarsest = np.reshape(place.seed.bounds, (2, 2)), COARSEST_METRES / self.pixel_size
        if (zoom := self._zoom(corners, _FIRST_METRES)) > coarsest:
            return None
        sight = self._look(place, corners, zoom, (0,), is_footprint)
        while sight.presses_on_frame and (zoom := zoom * _GROWTH) < coarsest:
            sight = self._look(place, np.vstack([corners, sight.bounds]), zoom, (0,), is_footprint)
        if not sight.mask.any():
            return None
        corners = np.vstack([corners, sight.bounds])
        close = self._look(place, corners, min(self._zoom(corners, _FINEST_METRES), coarsest), _WAYS, is_footprint)
        return close if close.mask.any() and self._roofness(close) > _LEAST_ROOFNESS else None

    def _roofness(self, sight: Prediction) -> float:
        """Ask without the seed, under which the network would take even a pond for a roof."""
        unseeded = np.zeros((SEED_PLANES, WINDOW, WINDOW), np.float32)
        roofs = self.network.odds(sight.values, unseeded, sight.square.zoom * self.pixel_size)[1]
        return float(expit(roofs[sight.mask]).mean())

    def _zoom(self, points: Array, finest: float) -> float:
        return max(np.ptp(points, axis=0).max() * _ROOM / WINDOW, finest / self.pixel_size, _MOST_ENLARGED)

    def _look(
        self, place: SeedContext, around: Array, zoom: float, ways: tuple[int, ...], is_footprint: bool
    ) -> Prediction:
        square = SeedCrop.holding(place.seed, (around.min(axis=0) + around.max(axis=0)) / 2, zoom)
        values = square.read(self.reader, self.pixels)
        valid, nothing = ~np.isnan(values[0]), np.zeros((WINDOW, WINDOW), bool)
        seed, barred = (square.marks(each) & valid for each in ([place.seed], place.background))
        # The neighbours' footprints are out of place too, and may lie on this roof.
        rivals = nothing if is_footprint else square.marks(place.rivals) & valid & ~seed
        marks = seed_planes(nothing, barred, seed) if is_footprint else seed_planes(seed, rivals | barred, nothing)
        metres = square.zoom * self.pixel_size
        seen = [_back(self.network.odds(_turned(values, way), _turned(marks, way), metres), way) for way in ways]
        odds = np.where(valid & ~barred, np.mean(seen, axis=0)[0] + _GENEROSITY, NEVER)
        if seed.any() and (taken := rivals & (odds > 0)).any():
            odds = np.minimum(odds, ndimage.distance_transform_edt(~taken) - ndimage.distance_transform_edt(~seed))
        return Prediction(square, values, odds, seed)


def _mirrored(planes: Array, way: int) -> Array:
    return planes[:, :: -1 if way & 1 else 1, :: -1 if way & 2 else 1]


def _turned(planes: Array, way: int) -> Array:
    """Mirror by the `way`'s two low bits, and transpose by its third."""
    return _mirrored(planes, way).swapaxes(1, 2) if way & 4 else _mirrored(planes, way)


def _back(planes: Array, way: int) -> Array:
    return _mirrored(planes.swapaxes(1, 2) if way & 4 else planes, way)
