"""Finds the building under a seed with the network, in a crop that is fitted around it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from wholescene.chunked.raster import Raster, Reader
from wholescene.kernels.classifying.seed_planes import SEED_PLANES, WINDOW, seed_planes
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.interface import BuildingNetwork
from wholescene.methods.outlines.predictions import EXCLUDED_LOGIT, Prediction, SeedCrop
from wholescene.methods.outlines.seed_window import SeedContext

_INITIAL_METRES, _FINEST_METRES, COARSEST_METRES = 0.45, 0.25, 2.5
"""The side of a crop's pixels: at first, and the range that the network was trained on."""
REACH_METRES = COARSEST_METRES * (WINDOW + 3)
"""How far from a seed the image is read."""
_MIN_ZOOM = 0.8
"""Enlarging further gives the network only blur."""
_CROP_RATIO = 1.5
"""The ratio of a crop's side to the building's."""
_GROWTH = 1.6
_FLIPS = (1, 6)
"""The final prediction is the mean over these flips of the crop, coded as in `_flipped`."""
_LOGIT_BIAS = 0.5
"""Added to every logit. The network under-segments roofs unlike those that it was trained on."""
_MIN_ROOF_PROBABILITY = 0.3
"""90 % of trees, ponds and yards score lower, and 90 % of roofs under leafless trees score higher."""


@dataclass(frozen=True)
class BuildingFinder:
    network: BuildingNetwork
    reader: Reader
    pixels: Raster
    pixel_size: float

    def find(self, context: SeedContext, *, is_footprint: bool = False) -> Prediction | None:
        """Widen the crop until the building fits, then predict on a tight crop. Return None if there is no building."""
        corners, coarsest = np.reshape(context.seed.bounds, (2, 2)), COARSEST_METRES / self.pixel_size
        if (zoom := self._zoom(corners, _INITIAL_METRES)) > coarsest:
            return None
        prediction = self._predict(context, corners, zoom, (0,), is_footprint)
        while prediction.touches_frame and (zoom := zoom * _GROWTH) < coarsest:
            prediction = self._predict(context, np.vstack([corners, prediction.bounds]), zoom, (0,), is_footprint)
        if not prediction.mask.any():
            return None
        corners = np.vstack([corners, prediction.bounds])
        final = self._predict(
            context, corners, min(self._zoom(corners, _FINEST_METRES), coarsest), _FLIPS, is_footprint
        )
        return final if final.mask.any() and self._roof_probability(final) > _MIN_ROOF_PROBABILITY else None

    def _roof_probability(self, prediction: Prediction) -> float:
        """Predict without the seed, since with one the network would classify even a pond as a roof."""
        unseeded = np.zeros((SEED_PLANES, WINDOW, WINDOW), np.float32)
        roofs = self.network.logits(prediction.values, unseeded, prediction.crop.zoom * self.pixel_size)[1]
        return float(expit(roofs[prediction.mask]).mean())

    def _zoom(self, points: Array, finest: float) -> float:
        return max(np.ptp(points, axis=0).max() * _CROP_RATIO / WINDOW, finest / self.pixel_size, _MIN_ZOOM)

    def _predict(
        self, context: SeedContext, around: Array, zoom: float, flips: tuple[int, ...], is_footprint: bool
    ) -> Prediction:
        crop = SeedCrop.containing(context.seed, (around.min(axis=0) + around.max(axis=0)) / 2, zoom)
        values = crop.read(self.reader, self.pixels)
        valid, empty = ~np.isnan(values[0]), np.zeros((WINDOW, WINDOW), bool)
        seed, excluded = (crop.marks(each) & valid for each in ([context.seed], context.background))
        # The neighbours' footprints are misaligned too, and may lie on this roof.
        other_seeds = empty if is_footprint else crop.marks(context.other_seeds) & valid & ~seed
        marks = seed_planes(empty, excluded, seed) if is_footprint else seed_planes(seed, other_seeds | excluded, empty)
        metres = crop.zoom * self.pixel_size
        outputs = [
            _unflipped(self.network.logits(_flipped(values, flip), _flipped(marks, flip), metres), flip)
            for flip in flips
        ]
        logits = np.where(valid & ~excluded, np.mean(outputs, axis=0)[0] + _LOGIT_BIAS, EXCLUDED_LOGIT)
        if seed.any() and (taken := other_seeds & (logits > 0)).any():
            logits = np.minimum(logits, ndimage.distance_transform_edt(~taken) - ndimage.distance_transform_edt(~seed))
        return Prediction(crop, values, logits, seed)


def _mirrored(planes: Array, flip: int) -> Array:
    return planes[:, :: -1 if flip & 1 else 1, :: -1 if flip & 2 else 1]


def _flipped(planes: Array, flip: int) -> Array:
    """Mirror by the `flip`'s two low bits, and transpose by its third."""
    return _mirrored(planes, flip).swapaxes(1, 2) if flip & 4 else _mirrored(planes, flip)


def _unflipped(planes: Array, flip: int) -> Array:
    return _mirrored(planes.swapaxes(1, 2) if flip & 4 else planes, flip)
