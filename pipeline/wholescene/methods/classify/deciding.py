"""One class for each pixel or segment, with its confidence."""

from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.views import stacked
from wholescene.chunked.window import Window
from wholescene.kernels.classifying import deciding
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.classify.features import SceneFeatures
from wholescene.methods.classify.model import ClassModel
from wholescene.methods.segmentation.segmenting import segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings

_PIECE_VALUES = 2**23
"""The number of probabilities that are in memory at once."""
_MAX_PIECE, _PART = 1024, 512
"""The sides of a piece in coarse pixels, and of its parts in the scene's."""


def classify_pixels(features: SceneFeatures, model: ClassModel) -> Raster:
    """Return each pixel's index into the legend and its confidence in percent, as uint8 (2, y, x)."""
    logits, count = features.logits(np.array(model.weights), np.array(model.biases)), len(model.classes)
    probabilities = map_windows(
        _probabilities,
        logits,
        features.guide,
        dtype=np.float32,
        bands=count + 1,
        halo=sum(deciding.SMOOTHING_STEPS),
        step=256,
        sharpness=model.sharpness,
    )
    return Likeliest(probabilities, count, features.factor, features.pixels)


def _probabilities(logits: Array, guide: Array, sharpness: float) -> Array:
    found = deciding.smoothed_probabilities(logits, guide)
    return np.concatenate([found, deciding.sharpened_confidence(found, sharpness)])


class Likeliest(Raster):
    """Each pixel's likeliest class and its confidence, from probabilities that are `zoom` times as coarse."""

    has_wide_halo = True

    def __init__(self, probabilities: Raster, classes: int, zoom: float, pixels: Raster):
        super().__init__(pixels.shape, np.uint8, 2, [probabilities, pixels])
        self.classes, self.zoom, self.is_sparse = classes, zoom, pixels.is_sparse

    def may_have_data(self, window: Window) -> bool:
        return self.inputs[1].may_have_data(window)

    def recipe(self) -> Any:
        return self.classes, self.zoom

    def _steps(self, window: Window) -> list[tuple[Array, Array]]:
        spans = zip((window[::2], window[1::2]), self.inputs[0].shape, strict=True)
        return [deciding.interpolation_steps(start, stop, self.zoom, length) for (start, stop), length in spans]

    def footprints(self, window: Window) -> list[Window]:
        (rows, _), (columns, _) = self._steps(window)
        return [Window(int(rows[0]), int(columns[0]), int(rows[-1]) + 2, int(columns[-1]) + 2), window]

    def compute(self, window: Window, reader: Reader) -> Array:
        found, pixels = self.empty(window), self.inputs[1]
        side = min(int((_PIECE_VALUES / self.classes) ** 0.5), _MAX_PIECE, 2 * cell_side(pixels))
        for piece in window.split(max(int(side * self.zoom), 1)):
            own, around = reader.fresh(), self.footprints(piece)[0]
            coarse = np.nan_to_num(own.read(self.inputs[0], around))  # there is nodata beyond the last pixel
            for part in piece.split(_PART):
                (rows, downs), (columns, acrosses) = self._steps(part)
                steps = rows - around.top, downs, columns - around.left, acrosses
                decided = deciding.likeliest(coarse, *steps, self.classes)
                found[part.within(window)] = deciding.with_nodata(decided, own.read(pixels, part))
        return found


def classify_segments(decided: Raster, classes: int, values: Raster, pixel_size: float) -> Raster:
    """Give each segment of the `values` the class with the most confidence in it, and the mean of that."""
    regions = segment_raster(values, SegmentSettings(), pixel_size, from_basins=True).regions
    votes = regions.totals("Voting", _votes, decided, classes=classes)
    return stacked(*(votes.paint(np.uint8, choose, outside=MASK_NODATA) for choose in (_winner, _confidence)))


def _votes(labels: Array, count: int, decided: Array, classes: int) -> Array:
    """Return each segment's pixels, and then the sum of the confidence in each class."""
    inside = (labels > 0) & (decided[0] != MASK_NODATA)
    rows = (labels[inside].astype(np.int64) - 1) * (classes + 1)
    votes = np.bincount(rows + decided[0][inside] + 1, decided[1][inside], count * (classes + 1))
    return (votes.astype(np.int64) + np.bincount(rows, minlength=len(votes))).reshape(count, classes + 1)


def _winner(votes: Array) -> Array:
    return votes[:, 1:].argmax(axis=1)


def _confidence(votes: Array) -> Array:
    return votes[:, 1:].max(axis=1) // np.maximum(votes[:, 0], 1)
