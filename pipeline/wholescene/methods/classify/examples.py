"""The labelled blocks of one scene, thinned by position, with their features."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.statistics.sampling import sample_patches, sample_pixels
from wholescene.chunked.window import Window
from wholescene.io.classes.rasters import ClassRaster
from wholescene.io.classes.squares import sampled_windows
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.classify.features import SceneFeatures

_SQUARE = 128
"""The side in blocks of the squares that samples are read in."""
_SQUARES, _MIN_SQUARES = 1200, 16
"""The maximum number of squares for all classes and scenes together, and the minimum for each class."""
_BLOCKS, _MIN_BLOCKS = 12_000, 100
"""The same for the blocks that are drawn from them."""
_SCENE_BLOCKS, _SCENE_PATCHES, _PATCH = 6000, 32, 64
"""The sample of the whole scene: its number of blocks, its number of patches, and their side."""


@dataclass(frozen=True)
class Examples:
    """`features` are (block, feature), `labels` indices into the legend, and `places` each block's row and column.

    `everywhere` is a sample of the features of the whole scene.
    """

    features: Array
    labels: Array
    places: Array
    everywhere: Array

    @classmethod
    def of(cls, features: SceneFeatures, samples: ClassRaster, scenes: int) -> Self:
        raster, shares = features.raster(), scenes * len(samples.legend)
        side, count = min(_SQUARE, cell_side(features.blocks)), max(_SQUARES // shares, _MIN_SQUARES)
        windows = sampled_windows(samples.indices, side * features.factor, count)
        drawn = sample_pixels(
            "Reading samples",
            raster,
            max(_BLOCKS // shares, _MIN_BLOCKS),
            groups=_BlockLabels(samples.indices, features.factor),
            windows=[window.coarsened(features.factor) for window in windows] or [Window(0, 0, 1, 1)],
        )
        everywhere = sample_patches(
            "Sampling features", raster, max(_SCENE_BLOCKS // scenes, 100), side=_PATCH, patch_count=_SCENE_PATCHES
        )
        places = np.column_stack([drawn["row"], drawn["column"]])
        return cls(drawn["values"], drawn["group"].astype(np.intp) - 1, places, everywhere["values"])


class _BlockLabels(Raster):
    """The class of each block's middle pixel, or else of any of its pixels, from 1. It is 0 where there is none."""

    def __init__(self, indices: Raster, factor: int):
        super().__init__(Window.whole(indices.shape).coarsened(factor).shape, np.uint8, None, [indices])
        self.factor = factor

    def recipe(self) -> Any:
        return self.factor

    def footprint(self, window: Window) -> Window:
        return window.enlarged(self.factor)

    def compute(self, window: Window, reader: Reader) -> Array:
        (height, width), factor = window.shape, self.factor
        blocks = reader.read(self.inputs[0], self.footprint(window)).reshape(height, factor, width, factor)
        middle = blocks[:, factor // 2, :, factor // 2]
        return np.where(middle == MASK_NODATA, blocks.min(axis=(1, 3)), middle) + np.uint8(1)
